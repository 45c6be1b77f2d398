"""From localizer runs to a model."""

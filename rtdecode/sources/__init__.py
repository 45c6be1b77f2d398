"""Where live volumes come from."""

"""The `[trials]` table of a protocol file."""

from typing import Literal

from pydantic import Field

from protocols.settings.section import Section

TrialMethod = Literal["likelihood", "two-model", "one-model", "glm", "svm"]
FeatureMask = Literal["union", "difference", "all"]


class TrialSettings(Section):
    """Single-trial decoding."""

    method: TrialMethod = Field(
        "likelihood", description="How `trials` classifies. Live trials always use likelihood."
    )
    group_column: str | None = Field(
        None, description="Column of the event table that groups unknown trials, for `trials`."
    )
    high_pass_s: float = Field(128.0, ge=20, description="Slower changes than this are drift.")
    lag_s: float | None = Field(
        None,
        ge=-6,
        le=6,
        description="How much later than the canonical response the response is. "
        "Default: estimated without the classes' labels.",
    )
    smoothing_fwhm_mm: float = Field(
        0.0, ge=0, le=20, description="Gaussian smoothing before `trials`. Live trials have none."
    )
    feature_mask: FeatureMask | None = Field(
        None,
        description="Voxels given to two-model, one-model, glm and svm: those that respond to any "
        "class, those that differ, or all. Default: difference for glm, otherwise union.",
    )
    mask_p: float = Field(0.001, gt=0, lt=1, description="Voxel threshold of the feature mask.")
    cluster_voxels: int = Field(35, ge=1, description="Smallest cluster of the feature mask.")
    steps: int = Field(8, ge=1, le=16, description="Nested voxel sets of multivariate Bayes.")
    min_accuracy: float = Field(
        0.7,
        gt=0,
        le=1,
        description="Accuracy between two classes below which posteriors are declared unusable. "
        "With more classes, the same share of the way from chance to 1.",
    )
    live: bool | None = Field(
        None,
        description="Whether `train` fits a model for live trials. "
        "Default: if the median event lasts at most 4 s.",
    )
    window_s: float = Field(
        16.0,
        ge=4,
        le=32,
        description="A live trial is decided this long after its end. Shorter is less accurate.",
    )
    use_known: bool = Field(
        True,
        description="Whether live decoding learns from trials marked with a class. "
        "If false, every trial is decoded as unknown.",
    )

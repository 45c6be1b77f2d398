"""Fits, from localizer runs, the model that decodes trials during a scan."""

import numpy as np

from offline.training.dataset import Dataset
from offline.trials.accuracy import SIGNIFICANCE, Accuracy
from offline.trials.fold import Fold, project, remove
from offline.trials.likelihood import LikelihoodFit
from offline.trials.loading import recording_of
from offline.trials.study import Study, prepare_study
from offline.trials.validation import label_blind_folds
from protocols.errors import InputError, warn
from protocols.settings import Protocol
from rtdecode.arrays import Floats
from rtdecode.decode.trials_calibration import Calibration
from rtdecode.decode.trials_model import Evidence, TrialModel, TrialValidation
from rtdecode.decode.trials_patterns import SpatialNoise

_LONGEST_TRIAL_S = 4.0
_MAX_COMPONENTS = 400
_N_FOLDS = 15


def fit_trial_model(dataset: Dataset, protocol: Protocol) -> TrialModel | None:
    """None if the protocol wants none, or leaves it open and the design does not suit one."""
    settings = protocol.trials
    events = [e for run in dataset.runs for e in run.events if e.label in dataset.classes]
    short = bool(events) and np.median([e.duration_s for e in events]) <= _LONGEST_TRIAL_S
    if not (short if settings.live is None else settings.live):
        return None
    try:
        return freeze(prepare_study(recording_of(dataset), settings))
    except InputError as error:
        if settings.live:
            raise
        warn(f"This model cannot decode single trials. {error}")
        return None


def freeze(study: Study) -> TrialModel:
    """Fit all known trials, and calibrate on held-out ones."""
    scores, truth = _held_out_scores(study), study.labels[study.known]
    accuracy = Accuracy.of(scores, truth, len(truth))
    enough = accuracy.balanced >= accuracy.needed(study.settings.min_accuracy)
    fold = Fold(study)
    fit = LikelihoodFit(fold)
    voxels = fit.readout.voxels
    design = remove(np.column_stack([fold.shared, fold.contrast_regressors]), fold.hidden_basis)
    return TrialModel(
        classes=study.classes,
        voxels=np.flatnonzero(study.mask)[voxels],
        scale=study.scale[voxels],
        lag_s=study.lag_s,
        serial=study.noise,
        evidence=Evidence(design.T @ design, project(design, study.data[:, voxels])),
        factors=fit.factors.within(voxels),
        prior=fit.readout.prior,
        noise=_compact(fit.readout.noise),
        reliability=float(np.clip(fit.reliability, 0, 1)),
        calibration=Calibration.fit(scores, truth),
        held_out=TrialValidation(
            accuracy.balanced, len(truth), enough and accuracy.p_value < SIGNIFICANCE
        ),
    )


def _held_out_scores(study: Study) -> Floats:
    scores = np.zeros((len(study.labels), len(study.classes)))
    for hidden in label_blind_folds(study, _N_FOLDS):
        scores[list(hidden)] = LikelihoodFit(Fold(study, hidden)).scores([(i,) for i in hidden])
    return scores[study.known]


def _compact(noise: SpatialNoise) -> SpatialNoise:
    """The strongest components alone, which bounds the work for a live trial."""
    if len(noise.loadings) <= _MAX_COMPONENTS:
        return noise
    _, strengths, axes = np.linalg.svd(noise.loadings, full_matrices=False)
    return SpatialNoise(noise.sd, (strengths[:, None] * axes)[:_MAX_COMPONENTS])

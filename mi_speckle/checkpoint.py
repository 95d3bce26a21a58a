"""A run's sums on disk, from which it can go on."""

from __future__ import annotations

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from time import monotonic

import numpy as np

from .errors import SpeckleError
from .estimators.estimator import Estimator
from .files import check_writable, replacing
from .job import Job, Plan

FORMAT_VERSION = 1
_INTERVAL = 2.0  # seconds
_WORDS = {"scene or mesh": "scene or mesh, or other values in it"}


class Checkpoint:
    def __init__(self, path: Path, job: Job, seed: int):
        check_writable(path)
        self._path, self._job = path, job
        settings = job.problem.settings
        self._identity = {
            "scene or mesh": job.problem.fingerprint,
            "seed": seed,
            "number of samples": settings.samples,
            "number of realizations": settings.realizations,
            "method or tolerance": [settings.method, settings.tolerance],
        }
        self._due = monotonic() + _INTERVAL

    def resume(self) -> Estimator:
        """The estimator as it was saved, or an empty one if there is no file yet."""
        if not self._path.exists():
            return self._job.estimator()
        try:
            with np.load(self._path, allow_pickle=False) as arrays:
                header = json.loads(arrays["checkpoint"].item())
                state = {name: arrays[name] for name in arrays.files if name != "checkpoint"}
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise SpeckleError(f"{self._path} is not a checkpoint, and is left as it is. Give another path.") from None
        if header["format_version"] > FORMAT_VERSION:
            raise SpeckleError(f"The checkpoint {self._path} is from a later release. Upgrade mi-speckle.")
        for what, value in self._identity.items():
            if header["identity"][what] != value:
                raise SpeckleError(
                    f"The checkpoint {self._path} is for another {_WORDS.get(what, what)}. "
                    "Give another path, or delete it."
                )
        self._job.plan = Plan(**header["plan"])
        estimator = self._job.estimator()
        estimator.state.update(state)
        return estimator

    def save(self, estimator: Estimator, *, when_due: bool = False) -> None:
        began = monotonic()
        if when_due and began < self._due:
            return
        header = {"format_version": FORMAT_VERSION, "identity": self._identity, "plan": asdict(self._job.plan)}
        with replacing(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, checkpoint=json.dumps(header), **estimator.state)
        # A large state is saved less often, so that writing stays a small part of the run.
        self._due = monotonic() + max(_INTERVAL, 5 * (monotonic() - began))

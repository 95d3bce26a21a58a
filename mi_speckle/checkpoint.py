"""A run's sums on disk, from which it can go on."""

from __future__ import annotations

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from time import monotonic

import numpy as np

from .choice.approach import Approach
from .errors import SpeckleError
from .estimators.estimator import Estimator
from .files import check_writable, replacing
from .job import Job, Plan
from .model.problem import Problem

FORMAT_VERSION = 2
_INTERVAL = 2.0  # seconds
_WORDS = {"scene or mesh": "scene or mesh, or other values in it"}


class Checkpoint:
    def __init__(self, path: Path, problem: Problem, seed: int):
        check_writable(path)
        self._path, self._problem, settings = path, problem, problem.settings
        self._identity = {
            "scene or mesh": problem.fingerprint,
            "seed": seed,
            "number of samples": settings.samples,
            "number of realizations": settings.realizations,
            "method or tolerance": [settings.method, settings.tolerance],
        }
        self._due = monotonic() + _INTERVAL

    def resume(self) -> tuple[Job, Estimator]:
        """The job and its estimator as they were saved, or new ones if there is no file yet."""
        if not self._path.exists():
            self._job = Job(self._problem)
            return self._job, self._job.estimator()
        try:
            with np.load(self._path, allow_pickle=False) as arrays:
                header = json.loads(arrays["checkpoint"].item())
                state = {name: arrays[name] for name in arrays.files if name != "checkpoint"}
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise SpeckleError(f"{self._path} is not a checkpoint, and is left as it is. Give another path.") from None
        if header["format_version"] > FORMAT_VERSION:
            raise SpeckleError(f"The checkpoint {self._path} is from a later release. Upgrade mi-speckle.")
        for what, value in self._identity.items():
            stored = header["identity"][what]
            if stored != value and not (what == "scene or mesh" and self._problem.answers_to(stored)):
                raise SpeckleError(
                    f"The checkpoint {self._path} is for another {_WORDS.get(what, what)}. "
                    "Give another path, or delete it."
                )
        # Version 1 had legs alone.
        approach = (
            Approach.from_record(header["approach"]) if "approach" in header else Approach("the checkpoint began so")
        )
        self._job = Job(self._problem, approach=approach)
        self._job.plan = Plan(**header["plan"])
        estimator = self._job.estimator()
        estimator.state.update(state)
        return self._job, estimator

    def save(self, estimator: Estimator, *, when_due: bool = False) -> None:
        began = monotonic()
        if when_due and began < self._due:
            return
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "plan": asdict(self._job.plan),
            "approach": self._job.approach.record(),
        }
        with replacing(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, checkpoint=json.dumps(header), **estimator.state)
        # A large state is saved less often, so that writing stays a small part of the run.
        self._due = monotonic() + max(_INTERVAL, 5 * (monotonic() - began))

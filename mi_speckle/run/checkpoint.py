"""A run's sums on disk, from which the run can resume."""

from __future__ import annotations

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from time import monotonic

import numpy as np

from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.calibration.plan import Plan
from mi_speckle.errors import SpeckleError
from mi_speckle.film.film import Film
from mi_speckle.io.files import check_writable, replacing
from mi_speckle.io.former_releases import answers_to, plan_of_checkpoint
from mi_speckle.problem.problem import Problem
from mi_speckle.run.job import Job

FORMAT_VERSION = 3
_INTERVAL = 2.0  # seconds
_WORDS = {"scene or mesh": "scene or mesh, or other values in it"}


class Checkpoint:
    """The file in which one render saves its plan and its sums."""

    def __init__(self, path: Path, problem: Problem, seed: int):
        check_writable(path)
        self._path, self._problem, self._seed, settings = path, problem, seed, problem.settings
        self._identity = {
            "scene or mesh": problem.fingerprint,
            "seed": seed,
            "number of samples": settings.samples,
            "number of realizations": settings.realizations,
            "method or tolerance": [settings.method, settings.tolerance],
        }
        self._due = monotonic() + _INTERVAL

    def resume(self) -> tuple[Job, Film]:
        """The job and its film as they were saved, or new ones if there is no file yet."""
        if not self._path.exists():
            self._job = Job(self._problem, calibrate(self._problem))
            return self._job, self._job.film(self._seed)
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
            if stored != value and not (what == "scene or mesh" and answers_to(self._problem, stored)):
                raise SpeckleError(
                    f"The checkpoint {self._path} is for another {_WORDS.get(what, what)}. "
                    "Give another path, or delete it."
                )
        if header["format_version"] < FORMAT_VERSION:
            plan = plan_of_checkpoint(self._problem, self._path, header["format_version"], header["plan"])
        else:
            plan = Plan.from_record(header["plan"])
        self._job = Job(self._problem, plan)
        film = self._job.film(self._seed)
        film.state.update(state)
        return self._job, film

    def save(self, film: Film, *, when_due: bool = False) -> None:
        began = monotonic()
        if when_due and began < self._due:
            return
        header = {"format_version": FORMAT_VERSION, "identity": self._identity, "plan": asdict(self._job.plan)}
        with replacing(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, checkpoint=json.dumps(header), **film.state)
        # A large state is saved less often, so that writing stays a small part of the run.
        self._due = monotonic() + max(_INTERVAL, 5 * (monotonic() - began))

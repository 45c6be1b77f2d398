"""The visit's part of both pages, from the service's blind reply to `visit`."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path

from protocols.errors import InputError
from protocols.plans.plan_file import image_files
from protocols.wire.control import Reply
from rtdecode.console.display import PageState
from rtdecode.console.visit.training import Trainer


class VisitPanel:
    """`task` is for the participant's page, and `cues` is what that page last said of its clock."""

    def __init__(self) -> None:
        self.reply: Reply | None = None
        self.task: PageState | None = None
        self.images: list[list[Path]] = []
        self.cues = "waiting"
        self.trainer = Trainer()
        self._status: Reply = {}

    async def refresh(self, status: Reply, ask: Callable[[str], Awaitable[Reply]]) -> None:
        """Nothing changes within a run, so the service is asked only once during one."""
        if not status.get("study"):
            return
        is_same_run = all(status[key] == self._status.get(key) for key in ("run", "study"))
        if not (is_same_run and self.reply and status["state"] == "running"):
            reply = await ask("visit")
            if self.reply is None:
                self.images = await asyncio.to_thread(_list_images, reply["display"]["images"])
            self.reply = reply
        self._status, reply, study = status, self.reply, status["study"]
        is_open = status["state"] in ("running", "silent", "catching_up")
        labels = reply["display"]["images"]
        self.task = {
            **{key: reply[key] for key in ("events", "dummies_s", "total", "reward", "display")},
            "key": "/".join(map(str, (status["session"], study["run"], study["attempt"]))),
            "record": status["run"] if is_open else None,
            "role": study["role"],
            "tr_s": status["tr_s"],
        }
        self.task["display"] = reply["display"] | {
            "images": [
                [label, len(files)] for label, files in zip(labels, self.images, strict=True)
            ]
        }

    def section(self, n_displays: int) -> PageState | None:
        """For the operator's page, which is shown no path."""
        if self.reply is None:
            return None
        reply, model = self.reply, self.trainer.model
        roles = ("localizer", "feedback") if reply["display"]["stable_blocks"] else ("localizer",)
        is_loaded = model is not None and self._status["model"] == str(model.resolve())
        return {
            **{key: reply[key] for key in ("participant", "visit", "runs", "next", "reward")},
            "total": reply["total"],
            "open": self._status["study"]["run"] if self.task and self.task["record"] else None,
            "attempt": self._status["study"]["attempt"],
            "records": [
                {key: value for key, value in record.items() if key != "path"}
                | {"suggested": record["counts"] and record["role"] in roles}
                for record in reply["records"]
            ],
            "training": self.trainer.state | {"loaded": is_loaded},
            "cues": self.cues if n_displays else "closed",
        }


def _list_images(folders: dict[str, str]) -> list[list[Path]]:
    try:
        return [image_files(Path(folder)) for folder in folders.values()]
    except (InputError, OSError):  # They were there when the service started.
        return [[] for _ in folders]

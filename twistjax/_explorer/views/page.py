"""The page of one kind of system: its verdict, its sliders and its cards."""

import io
import pathlib
from typing import Any

import panel as pn

from twistjax._core.system import ForcedSystem
from twistjax._explorer.jobs import JobRunner, Post
from twistjax._explorer.names import title_of
from twistjax._explorer.signals import is_built
from twistjax._explorer.verdict import Verdict, verdicts
from twistjax._explorer.views.controls import Controls, setting
from twistjax._explorer.views.design import DesignCard
from twistjax._explorer.views.diagram import DiagramCard
from twistjax._explorer.views.map import MapCard
from twistjax._explorer.views.motion import MotionCard
from twistjax._explorer.views.parts import box, row, say, text
from twistjax._explorer.views.push import PushCard
from twistjax._explorer.views.request import RequestCard
from twistjax._files.vehicles import vehicle_text
from twistjax.plot._style import plain_name


class Page:
    """`file` is the name of the vehicle file, if there is one. Nothing is computed before `refresh`."""

    def __init__(self, system: ForcedSystem, post: Post, file: str = "", toolbar: Any = None) -> None:
        self.controls = controls = Controls(system, post, self.refresh, self.refuse)
        self.title = file or title_of(system)
        self._runner = JobRunner(post)
        self._is_warm = False
        self._verdict: list[str] = []
        self._banner, self._message, self._details = text("banner", waiting="Waiting for the orbit…"), text(), text()
        self._banner.styles = {"flex": "1 0 auto"}  # a pane whose size changes has the whole page laid out again
        self._details.min_height = 62
        self._motion = MotionCard(system, post)
        count = len(controls.knobs)
        applies = {MapCard: count > 1, DiagramCard: count, PushCard: system.state_names, DesignCard: count}
        self._cards: list[Any] = [kind(controls, post) for kind, does in applies.items() if does]
        download = self._download(file) if is_built(system) else text()
        about = box("about", row(text(name=self.title), download), self._details)
        cards = box("cards", about, self._motion.view, *(card.view for card in self._cards))
        top = [box("banner", self._banner, self._message), *([] if toolbar is None else [toolbar])]
        self.view = box("page", *top, box("columns", controls.view, cards))

    def refresh(self) -> None:
        """Drop all that was for the sliders' last position, and set out for this one."""
        system, self._verdict = self.controls.system, []
        say(self._banner, waiting="Waiting for the orbit…")
        say(self._message)
        self._tell([])
        self._motion.wait_for_gaits()
        self._runner.start(lambda: verdicts(system), lambda verdict: self._show(system, verdict), self._fail)
        self._refresh_cards()

    def close(self) -> None:
        """Stop all work."""
        for runner in (self._runner, self._motion.runner, *(card.runner for card in self._cards)):
            runner.cancel()

    def _refresh_cards(self) -> None:
        """At first they wait, so that the verdict's kernels are compiled before theirs."""
        for card in self._cards:
            if self._is_warm or isinstance(card, RequestCard):
                card.refresh()
            else:
                card.wait_for("the verdict")

    def _warm_up(self) -> None:
        if not self._is_warm:
            self._is_warm = True
            for card in self._cards:
                if not isinstance(card, RequestCard):
                    card.refresh()

    def _show(self, system: ForcedSystem, verdict: Verdict) -> None:
        headline, *others = verdict.lines
        word = {f"word {verdict.word}": verdict.word}
        say(self._banner, **word, speed=verdict.speed, headline=headline, warning=verdict.warning)
        self._motion.offer(system, verdict.gaits, are_all=verdict.is_final)
        if verdict.is_final:
            self._verdict = [*verdict.lines, *filter(None, [verdict.warning])]
            self._tell(others)
            self._warm_up()
            for card in self._cards:
                if isinstance(card, DiagramCard):
                    card.mark(system, verdict.gaits)
        elif verdict.word:
            self._tell([], waiting="Waiting for a wider search for other motions…")

    def _fail(self, message: str) -> None:
        moved = [plain_name(self.controls.system, name) for name in self.controls.changes()]
        way_back = f"You have moved {' and '.join(moved)}. Undo takes the last move back." if moved else ""
        say(self._banner, **{"word failed": "failed"}, headline=message)
        self._tell([way_back])
        self._motion.wait_for_gaits()
        for card in (self._motion, *self._cards):
            card.clear("There is nothing to show at these values.")

    def refuse(self, message: str) -> None:
        """Say at the top why something was not done."""
        say(self._message, error=message)

    def _tell(self, lines: list[str], waiting: str = "") -> None:
        system, values = self.controls.system, self.controls.changes().items()
        changes = ", ".join(setting(system, name, value) for name, value in values)
        say(self._details, waiting=waiting, line=lines, key=changes and f"Changed: {changes}.")

    def _download(self, file: str) -> Any:
        def content() -> io.BytesIO:
            vehicle: Any = self.controls.system
            return io.BytesIO(vehicle_text(vehicle, "From the explorer.", *self._verdict).encode())

        name = f"{pathlib.PurePath(file).stem or 'vehicle'}-explored.toml"
        return pn.widgets.FileDownload(callback=content, filename=name, label="Download the vehicle file", margin=0)

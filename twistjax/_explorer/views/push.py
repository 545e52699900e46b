"""The form that asks how hard a push the motion survives."""

from twistjax._explorer.jobs import Post
from twistjax._explorer.names import titled
from twistjax._explorer.push import pushes
from twistjax._explorer.views.controls import Controls
from twistjax._explorer.views.parts import button, choice, row
from twistjax._explorer.views.request import RequestCard

_MOMENTS = {"0": "at its start", "0.25": "a quarter through", "0.5": "halfway", "0.75": "three quarters through"}


class PushCard(RequestCard):
    """For a system that has states."""

    def __init__(self, controls: Controls, post: Post) -> None:
        self._controls, system = controls, controls.system
        titles = {name: titled(system, name) for name in system.state_names}
        self._state = choice("push on", "A push changes this state suddenly.", titles)
        self._moment = choice("moment in the period", "When the push comes.", _MOMENTS)
        words = "The least push after which the motion does not come back."
        search = button("Find the smallest push", words, post, self._search)
        super().__init__("A push", post, [self._state, self._moment], row(search))
        self.depends_on(post, self._state, self._moment)

    def _search(self) -> None:
        system, state, phase = self._controls.system, self._state.value, float(self._moment.value)
        show = lambda lines: self.up_to_date(notes=lines)
        self.request("the smallest push", lambda: pushes(system, state, phase), show)

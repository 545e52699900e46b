"""What Newton's method, the checks and continuation ask of a map, whatever its kind."""

from typing import TYPE_CHECKING, Protocol

from twistjax._core.arrays import Matrix, Real, Vector
from twistjax._maps.level import Level
from twistjax._tracing.model import Free, Model

if TYPE_CHECKING:
    from twistjax._maps.return_map import ReturnMap


class OrbitMap(Protocol):
    """A map whose fixed points are orbits. It chooses its unknowns: one state, or the starts of several segments."""

    @property
    def whole(self) -> "ReturnMap":
        """The map of the same orbits in one shot. It says how many periods they take, and if they are symmetric."""

    @property
    def segments(self) -> int:
        """Into how many pieces it cuts an orbit."""

    def size(self, model: Model, /) -> int:
        """How many unknowns it has."""

    def timed(self, model: Model, unknowns: Vector, /) -> Model:
        """The model with the period that these unknowns give it, if it has no clock."""

    def starts(self, unknowns: Vector, /) -> Matrix:
        """A row for the state at the start of each segment. The first is at the `whole` map's `start`."""

    def __call__(self, model: Model, unknowns: Vector, rtol: Real, free: Free = (), /) -> tuple[Vector, Matrix]:
        """The image of the unknowns, and its Jacobian by them and then by the `free` parameters."""

    def residual(self, model: Model, unknowns: Vector, rtol: Real, /, level: Level | None = None) -> tuple:
        """The equations of an orbit, as a Newton `Problem` whose extra is this map's Jacobian."""

    def equations(self, model: Model, unknowns: Vector, rtol: Real, /) -> tuple[Vector, Matrix]:
        """The residual and this map's Jacobian, in the form that is differentiated."""

    def reach(self, model: Model, unknowns: Vector, /) -> Vector:
        """How far each unknown may move in one Newton step."""

    def blocks(self, jacobian: Matrix, /) -> Matrix:
        """Each segment's Jacobian, from this map's."""

    def whole_jacobian(self, jacobian: Matrix, /) -> Matrix:
        """The `whole` map's, from this map's."""

    def monodromy(self, jacobian: Matrix, /) -> Matrix:
        """The orbit's monodromy matrix, from this map's Jacobian."""

    def along_orbit(self, jacobian: Matrix, /) -> Matrix | None:
        """With no clock, the part of the monodromy that only moves a state along the orbit. Less that, its 1 is 0."""

    def essential(self, jacobian: Matrix, /) -> Matrix:
        """This map's Jacobian, with zero for each eigenvalue that says nothing of the orbit's stability."""

    def eigenvalues(self, own: Vector, /) -> Vector:
        """Those of the `whole` map's Jacobian, from those of this map's `essential` one."""

    def means(self, model: Model, unknowns: Vector, rtol: Real, /) -> tuple[Vector, Vector | None]:
        """The means over the orbit through a fixed point; and its last state, if it is integrated in one piece."""

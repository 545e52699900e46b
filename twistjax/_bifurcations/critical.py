"""The equations of a bifurcation: a family's, and one more that puts an eigenvalue on the unit circle."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.family import Details, Family
from twistjax._core.arrays import Numbers, each, frozen, is_traced, namespace
from twistjax._solvers.linalg import bordered, invert, largest_entry, last_singular_vectors, zero_unless_finite
from twistjax._solvers.newton import DIFFERENCE, DIFFERENCE_RTOL


class _Determinant(NamedTuple):
    """A determinant in a form whose derivatives of all orders stay finite where it vanishes.

    It is divided by all singular values but the least, so that its zero is simple even if two of them vanish together.

    There it changes by left @ (the matrix's change) @ right. `inverse` is that of the bordered matrix.
    """

    value: Numbers
    left: Numbers
    right: Numbers
    inverse: Numbers

    @classmethod
    def of(cls, matrix: Numbers) -> "_Determinant":
        regular = bordered(matrix)
        inverse, factor = invert(regular), namespace(matrix).linalg.slogdet(frozen(regular))[0]
        return cls(inverse[-1, -1] * factor, left=-factor * inverse[-1, :-1], right=inverse[:-1, -1], inverse=inverse)


def pair_products(matrix: Numbers) -> Numbers:
    """The bialternate product, whose eigenvalues are the products of pairs of the matrix's."""
    i, j = np.triu_indices(len(matrix), 1)
    return matrix[np.ix_(i, i)] * matrix[np.ix_(j, j)] - matrix[np.ix_(i, j)] * matrix[np.ix_(j, i)]


def _antisymmetric(pairs: Numbers, n: int) -> Numbers:
    """The matrix with these entries above its diagonal, in the order of `pair_products`."""
    places, count = np.full((n, n), len(pairs)), len(pairs)
    places[np.triu_indices(n, 1)] = np.arange(count)
    upper = namespace(pairs).append(pairs, 0.0)[places]
    return upper - upper.T


class Critical(NamedTuple):
    """`form` is "real" for the eigenvalue `multiplier`, which is 1 or −1, and "complex" for a pair.

    At a branch point the real form is singular. The form "crossing" adds the equation that the first parameter's
    derivative lies in the Jacobian's range, and a last unknown that shifts the residual along `shift` and must come
    out as zero. `unit` is the scale of the first parameter.
    """

    family: Family
    form: str
    multiplier: Numbers
    unit: Numbers
    shift: Numbers = None

    @classmethod
    def of(cls, family: Family, kind: str, jacobian: Numbers, unit: Numbers) -> "Critical":
        """The equations for this kind of bifurcation, near an orbit whose return map has this Jacobian."""
        if kind == "period_doubling" or kind == "pitchfork" and family.model.mirror is not None:
            return cls(family, "real", -1.0, unit)
        if kind in ("fold", "neimark_sacker"):
            return cls(family, "real" if kind == "fold" else "complex", 1.0, unit)
        return cls(family, "crossing", 1.0, unit, last_singular_vectors(jacobian - np.eye(family.n))[0])

    def residual(self, u: Numbers, rtol: Numbers) -> tuple[Numbers, Details]:
        """The equations alone, for JAX to differentiate."""
        if self.form == "crossing":
            value, (jacobian, details) = self.family(u[:-1], rtol)
        else:
            value, (jacobian, details) = self.family.pinned(u)(u[: self.family.n], rtol)
        return self._extended(u, value, jacobian, self._test(details)), details

    def __call__(self, u: Numbers, rtol: Numbers) -> tuple[Numbers, tuple[Numbers, Details]]:
        """The residual, its derivatives by the unknowns, which hold to six digits at a solution, and the details."""
        xp, point = namespace(u), u[:-1] if self.form == "crossing" else u
        rtol = xp.minimum(rtol, DIFFERENCE_RTOL)
        value, (jacobian, details) = self.family(point, rtol)
        test = self._test(details)

        def bend(direction: Numbers) -> Numbers:
            """The derivative of the family's Jacobian."""
            n = self.family.n
            moves = largest_entry(direction[:n]) / (1 + largest_entry(point[:n]))
            step = DIFFERENCE / xp.maximum(moves, abs(direction[n]) / self.unit)
            return (self.family(point + step * direction, rtol)[1][0] - jacobian) / step

        # Second derivatives are symmetric. So a test's whole gradient takes one or two derivatives of that Jacobian.
        lefts, rights = (xp.array(side) for side in zip(*self._terms(jacobian, details, test), strict=True))
        rows = xp.einsum("ti,tij->tj", lefts, each(bend, rights, is_traced(u)))
        matrix = xp.vstack([jacobian, rows.sum(axis=0) if self.form == "complex" else rows])
        if self.form == "crossing":
            matrix = xp.column_stack([matrix, _padded(self.shift, len(matrix))])
        return self._extended(u, value, jacobian, test), (matrix, details)

    def _test(self, details: Details) -> _Determinant:
        matrix = pair_products(details.jacobian) if self.form == "complex" else details.jacobian
        return _Determinant.of(matrix - self.multiplier * np.eye(len(matrix)))

    def _extended(self, u: Numbers, value: Numbers, jacobian: Numbers, test: _Determinant) -> Numbers:
        xp = namespace(value)
        if self.form != "crossing":
            return xp.append(value, test.value)
        outside_range = self._cokernel(test) @ jacobian[:, self.family.n] * self.unit
        return xp.concatenate([value + u[-1] * self.shift, xp.array([test.value, outside_range])])

    def _cokernel(self, test: _Determinant) -> Numbers:
        return test.left / (test.left @ self.shift)

    def _terms(self, jacobian: Numbers, details: Details, test: _Determinant) -> list[tuple[Numbers, Numbers]]:
        """Pairs for which an added equation changes by left @ (the Jacobian's change) @ right.

        The complex form's one equation changes by the sum of two.
        """
        xp, (n, unknowns) = namespace(jacobian), jacobian.shape
        if self.form == "complex":
            weights = _antisymmetric(test.left, n) @ details.jacobian @ _antisymmetric(test.right, n).T
            left, sizes, right = xp.linalg.svd(zero_unless_finite(weights))
            terms = [(sizes[k] * left[:, k], right[k]) for k in range(2)]  # its rank is 2 at a solution
        else:
            terms = [(test.left, test.right)]
        if self.form == "crossing":
            left, column = self._cokernel(test), jacobian[:, n]
            terms.append(
                (left * self.unit, xp.append(-test.inverse[:-1, :-1] @ (column - (left @ column) * self.shift), 1.0))
            )
        return [(left, _padded(right, unknowns)) for left, right in terms]


def _padded(vector: Numbers, length: int) -> Numbers:
    return namespace(vector).concatenate([vector, np.zeros(length - len(vector))])

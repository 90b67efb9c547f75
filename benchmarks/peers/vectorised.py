"""NumPy across the batch: blocks of members on the last axis, and one shared inverse if possible.

Coordinate differences and gradients are products with incidence matrices, and derivatives are
analytic. A member that has finished is dropped from its block.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from peers.case import Case, along_line
from peers.loops import ESTIMATORS, LAST_STEP, SHORT_STEP, SNOOPING

Update = Callable[..., tuple[np.ndarray, np.ndarray]]

# A block has about so many observations in all, or else these members. The best size counts.
_BLOCK_VALUES, _FEWEST = (2**14, 2**16, 2**18), 32
# With more unknowns, an inverse for each member is far slower than conjugate gradients.
_INVERSES_UP_TO = 110
# Up to this many unknowns, BLAS multiplies by an incidence matrix sooner than SciPy does.
_DENSE_UP_TO = 16
_NO_REDUNDANCY = 1e-8
# A member is given up after so many steps, or so many where two or three should do.
_MOST_STEPS, _FEW_STEPS = 5000, 20
# Conjugate gradients on a linearization end once their steps have shrunk by this much.
_INNER_GAIN, _MOST_INNER_STEPS = 1e-3, 100
# Where correlations inflate a variance by more than this, single precision loses the inverse.
_MOST_INFLATION = 1e4


class Vectorised:
    """Each solver takes the members on the first axis, and returns their parameters."""

    def __init__(self, case: Case) -> None:
        self.case, size = case, len(case.start)
        self.order = np.concatenate([rows for _, rows, _, _ in case.groups])
        self.root = 1 / np.asarray(case.problem.sigma)[self.order, None]
        self.origin = case.solution[:, None]
        ends, rows, self.parts = [], [], []
        for kind, own, indices, constants in case.groups:
            axes, first, count = indices.shape[1] // 2, sum(map(len, rows)), len(own)
            places = sum(part[1].stop - part[1].start for part in self.parts) + np.arange(count)
            ends += [(indices[:, axis], indices[:, axes + axis]) for axis in range(axes)]
            ends += [(indices[:, -1], np.full(count, -1))] * (indices.shape[1] % 2)
            rows += [places] * (len(ends) - len(rows))
            lines = slice(first, sum(map(len, rows)))
            span = slice(places[0], places[-1] + 1)
            self.parts.append((kind, span, lines, [np.asarray(c)[:, None] for c in constants]))
        starts, targets = map(np.concatenate, zip(*ends, strict=True))
        self.rows, values = np.concatenate(rows), np.concatenate([case.solution, case.known, [0]])
        unit = sparse.eye_array(len(values), size, format="csr")
        self.incidence = unit[targets] - unit[starts]
        self.lines = (values[targets] - values[starts])[:, None]
        self.forward, self.backward = self.incidence, self.incidence.T.tocsr()
        if size <= _DENSE_UP_TO:
            self.forward, self.backward = self.forward.toarray(), self.backward.toarray()
        self.exact, slopes = self.linearize(np.zeros((size, 1)), 0 * self.root, wraps=False)
        self.design = self.root * (self._by_row(slopes[:, 0]) @ self.incidence).toarray()
        self.held = case.datum[0].T @ case.datum[0]
        self.inverse = np.linalg.inv(self.design.T @ self.design + self.held)
        self.gain = self.inverse @ self.design.T

    def solvers(
        self, job: str, observed: np.ndarray, sigma: np.ndarray | None
    ) -> Iterator[Callable[[], np.ndarray]]:
        """Each way to do a job. Each is to be run before the next is asked for."""
        ways = {
            "shared": [self.shared],
            "own": [partial(self.own_by_gradients, sigma=sigma)],
            "huber": [partial(self.shared, clip=1.345)],
            "snooping": [partial(self.snooping, limit=SNOOPING)],
            "qdf": [partial(self.cumulative, update=ESTIMATORS["qdf"][0])],
        }
        if len(self.origin) <= _INVERSES_UP_TO:
            ways["own"].append(partial(self.own_by_inverses, sigma=sigma))
        sizes = {min(max(size, _FEWEST * len(self.order)), observed.size) for size in _BLOCK_VALUES}
        for self._block_values in sorted(sizes):
            yield from (partial(way, observed) for way in ways[job])

    def _by_row(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (self.rows, np.arange(len(self.rows)))))

    def linearize(
        self, shift: np.ndarray, observed: np.ndarray, wraps: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals at the origin plus `shift`, and the slopes along each difference."""
        slopes, residuals = self.forward @ shift, np.empty(observed.shape)
        slopes += self.lines
        for kind, span, lines, constants in self.parts:
            line = slopes[lines].reshape(-1, span.stop - span.start, shift.shape[1])
            np.subtract(along_line(kind, line, *constants), observed[span], out=residuals[span])
        return self._wrapped(residuals) if wraps else residuals, slopes

    def _wrapped(self, residuals: np.ndarray) -> np.ndarray:
        for kind, span, _, _ in self.parts:
            if kind == "direction":
                residuals[span] -= 2 * np.pi * np.rint(residuals[span] * (0.5 / np.pi))
        return residuals

    def gradient(self, slopes: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """This overwrites `slopes`."""
        for _, span, lines, _ in self.parts:
            view = slopes[lines].reshape(-1, *weighted[span].shape)
            view *= weighted[span]
        return self.backward @ slopes

    def effect(self, slopes: np.ndarray, move: np.ndarray) -> np.ndarray:
        terms = self.forward @ move
        terms *= slopes
        parts = ((terms[lines], span.stop - span.start) for _, span, lines, _ in self.parts)
        return np.concatenate([own.reshape(-1, rows, move.shape[1]).sum(0) for own, rows in parts])

    def _in_blocks(self, solve: Callable[..., np.ndarray], *tables: np.ndarray) -> np.ndarray:
        width = max(self._block_values // len(self.order), _FEWEST)
        found = np.empty((len(tables[0]), len(self.origin)))
        for first in range(0, len(found), width):
            block = (table[first : first + width].T[self.order] for table in tables)
            found[first : first + width] = (self.origin + solve(*block)).T
        return found

    def _first_step(self, observed: np.ndarray) -> np.ndarray:
        return self.gain @ (self._wrapped(observed - self.exact) * self.root)

    def _until_still(
        self, step: Callable[..., np.ndarray], *arrays: np.ndarray, most: int = _MOST_STEPS
    ) -> np.ndarray:
        """`step` changes the `arrays` in place, and tells who goes on. The first is the shift."""
        found, left = arrays[0], np.arange(arrays[0].shape[-1])
        for number in range(most, 0, -1):
            goes_on = step(*arrays) & (number > 1)
            if not goes_on.all():
                found[:, left], left = arrays[0], left[goes_on]
                if not len(left):
                    break
                arrays = tuple(array[..., goes_on] for array in arrays)
        return found

    def shared(self, observed: np.ndarray, clip: float | None = None) -> np.ndarray:
        """x ← x − N₀⁻¹JᵀPr. With residuals clipped at `clip` sigmas, that is Huber's estimate."""
        weights, limit = self.root**2, None if clip is None else clip / self.root

        def step(shift: np.ndarray, observed: np.ndarray) -> np.ndarray:
            residuals, slopes = self.linearize(shift, observed)
            if limit is not None:
                np.minimum(np.maximum(residuals, -limit, out=residuals), limit, out=residuals)
            residuals *= weights
            move = self.inverse @ (gradient := self.gradient(slopes, residuals))
            shift -= move
            return np.einsum("ij,ij->j", move, gradient) > LAST_STEP**2

        return self._in_blocks(lambda o: self._until_still(step, self._first_step(o), o), observed)

    def own_by_gradients(self, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Conjugate gradients, preconditioned by the shared inverse, mostly in float32."""
        variances = np.diag(self.inverse) * (self.design**2).sum(0)
        inverse = self.inverse.astype(np.float32 if variances.max() < _MOST_INFLATION else float)

        def step(shift: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
            residuals, slopes = self.linearize(shift, observed)
            rest = self.gradient(slopes.copy(), weights * residuals)
            direction = inverse @ rest.astype(inverse.dtype)
            first = length = np.einsum("ij,ij->j", direction, rest)
            for _ in range(_MOST_INNER_STEPS):
                if not (length > np.maximum(_INNER_GAIN**2 * first, LAST_STEP**2)).any():
                    break
                image = self.gradient(slopes.copy(), weights * self.effect(slopes, direction))
                stride = length / np.einsum("ij,ij->j", direction, image)
                shift -= stride * direction
                rest -= stride * image
                move = inverse @ rest.astype(inverse.dtype)
                last, length = length, np.einsum("ij,ij->j", move, rest)
                direction = move + length / last * direction
            return first > (LAST_STEP / _INNER_GAIN) ** 2

        def solve(observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
            return self._until_still(
                step, self._first_step(observed), observed, sigma**-2, most=_FEW_STEPS
            )

        return self._in_blocks(solve, observed, sigma)

    @cached_property
    def _outer(self) -> sparse.csr_array:
        """Each row of the shared design times itself, flattened."""
        rows = (sparse.csr_array(row[None]) for row in self.design)
        return sparse.vstack([sparse.kron(row, row) for row in rows]).tocsr()

    def _inverses(self, factors: np.ndarray) -> np.ndarray:
        return np.linalg.inv((factors.T @ self._outer).reshape(-1, *self.held.shape) + self.held)

    def own_by_inverses(self, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """One batched inverse for each member's weights, in the shared geometry."""

        def step(shift: np.ndarray, observed: np.ndarray, *own: np.ndarray) -> np.ndarray:
            residuals, slopes = self.linearize(shift, observed)
            gradient = self.gradient(slopes, own[0] * residuals)
            shift -= (move := np.einsum("ijb,jb->ib", own[1], gradient))
            return np.einsum("ij,ij->j", move, gradient) > LAST_STEP**2

        def solve(observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
            inverses = self._inverses((sigma * self.root) ** -2).transpose(1, 2, 0)
            shift = np.zeros((len(self.origin), observed.shape[1]))
            return self._until_still(step, shift, observed, sigma**-2, inverses)

        return self._in_blocks(solve, observed, sigma)

    def cumulative(self, observed: np.ndarray, update: Update) -> np.ndarray:
        """A batched inverse in the shared geometry for each reweighting."""

        def step(shift: np.ndarray, observed: np.ndarray, factors: np.ndarray) -> np.ndarray:
            residuals, slopes = self.linearize(shift, observed)
            inverses = self._inverses(factors)
            gradient = self.gradient(slopes, factors * self.root**2 * residuals)
            shift -= (move := np.einsum("bij,jb->ib", inverses, gradient))
            size = abs(np.einsum("ij,ij->j", move, gradient)) ** 0.5
            redundancy = 1 - factors * (self._outer @ inverses.reshape(len(inverses), -1).T)
            tests = abs(residuals * self.root - self.design @ move) * _scale(redundancy, factors)
            new, settled = update(np, tests, factors)
            np.copyto(factors, new, where=~settled & (size <= SHORT_STEP))
            return ~settled | (size > LAST_STEP)

        def solve(observed: np.ndarray) -> np.ndarray:
            return self._until_still(step, self._first_step(observed), observed, 0 * observed + 1)

        return self._in_blocks(solve, observed)

    @cached_property
    def _redundancy(self) -> np.ndarray:
        return np.eye(len(self.design)) - self.design @ self.gain

    def snooping(self, observed: np.ndarray, limit: float | np.ndarray) -> np.ndarray:
        """Rank-one updates of the shared residual cofactors, and then steps on the own model.

        For Pope's test, `limit` holds the critical τ/√dof after each number of removals.
        """

        def limits(residuals: np.ndarray, removals: int) -> float | np.ndarray:
            if isinstance(limit, float):
                return limit
            return limit[removals] * np.sqrt(np.einsum("ij,ij->j", residuals, residuals))

        def solve(observed: np.ndarray) -> np.ndarray:
            shift, every = self._first_step(observed), np.arange(observed.shape[1])
            residuals = self.linearize(shift, observed)[0] * self.root
            variances = np.diag(self._redundancy)[:, None] + 0 * residuals
            kept, columns, gains = np.ones_like(residuals), [], []
            fails = np.ones(len(every), bool)
            while True:
                largest = (tests := abs(residuals) * _scale(variances, kept)).max(0)
                if not (fails := fails & (largest > limits(residuals, len(columns)))).any():
                    break
                worst = (tests >= (1 - 1e-7) * largest).argmax(0)
                column, gain = self._redundancy[:, worst], self.gain[:, worst]
                for earlier, its_gain in zip(columns, gains, strict=True):
                    column -= earlier * earlier[worst, every]
                    gain -= its_gain * earlier[worst, every]
                scale = _scale(variances[worst, every], fails)
                columns.append(column * scale)
                gains.append(gain * scale)
                blunder = residuals[worst, every] * scale
                shift += gains[-1] * blunder
                residuals -= columns[-1] * blunder
                variances -= columns[-1] ** 2
                kept[worst, every] *= ~fails
            gains = np.reshape(gains, (-1, *shift.shape))
            return self._until_still(
                step, shift, observed, kept * self.root**2, gains, most=_FEW_STEPS
            )

        def step(shift: np.ndarray, observed: np.ndarray, *own: np.ndarray) -> np.ndarray:
            residuals, slopes = self.linearize(shift, observed)
            gradient = self.gradient(slopes, own[0] * residuals)
            shares = np.einsum("kib,ib->kb", own[1], gradient)
            shift -= (move := self.inverse @ gradient + np.einsum("kib,kb->ib", own[1], shares))
            return np.einsum("ij,ij->j", move, gradient) > LAST_STEP**2

        return self._in_blocks(solve, observed)


def _scale(redundancy: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """What turns a residual in sigmas into its test, and 0 where there is none."""
    return np.sqrt(factors * (redundancy > _NO_REDUNDANCY) / np.maximum(redundancy, _NO_REDUNDANCY))

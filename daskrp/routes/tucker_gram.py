"""The Tucker decomposition by Gram matrices, as in TuckerMPI (Austin, Ballard and Kolda).

It pays where the ranks are a good part of the axes. A tile that spans an axis gives its term of that axis's
Gram matrix. Axes are shrunk by those until the tensor fits on the client, where ST-HOSVD finishes.
"""

import math
from collections.abc import Mapping

from daskrp._core.arrays import Array, double, sum_of_squares
from daskrp.linalg import accuracy
from daskrp.linalg.tucker.hooi import Fit
from daskrp.linalg.tucker.hosvd import DOUBT, Truncation, doubt, hidden, presses, widths_for
from daskrp.linalg.tucker.spectrum import Spectrum, blur
from daskrp.linalg.tucker.tensor import slice_squares, squared_residual
from daskrp.operators.tensor import Tensor
from daskrp.results.tucker import round_off
from daskrp.routes.tucker import Found, refine
from daskrp.routes.tucker_costs import COARSE, Settings, TuckerGoal, with_room


def direct(x: Tensor, goal: TuckerGoal) -> Found:
    """Gather X, and take its ST-HOSVD."""
    values = x.gather()
    fit = _truncation(x, goal).fit(values, x.array.dtype(precise=False))
    squared_error = accuracy.if_trusted(fit.loss, x.squared_norm, precise=True)
    if squared_error is None:  # the rounding of the result counts too
        core, factors = round_off(fit.core, fit.factors, x.dtype)
        squared_error = squared_residual(values, core.astype(double(x.dtype)), factors)
    return Found(fit.core, fit.factors, squared_error, converged=True)


def gram(x: Tensor, goal: TuckerGoal, settings: Settings, passes: int) -> Found:
    """Take Gram matrices until they shrink X enough, compress X by their vectors, and fit the result."""
    return _Gram(x, goal, settings, passes).run()


class _Gram:
    """The spectra found so far, and the stages that could give more."""

    def __init__(self, x: Tensor, goal: TuckerGoal, settings: Settings, passes: int) -> None:
        self.x, self.goal, self.settings, self.passes = x, goal, settings, passes
        self.stages, self.spectra = list(settings.stages), dict[int, Spectrum]()

    @property
    def passes_left(self) -> int:
        return self.passes - self.x.array.passes.count

    def run(self) -> Found:
        x = self.x
        for narrow in (True, False):
            widths = self._shrinking_widths(narrow)
            if self._size(widths) > self.settings.entries and self._may_refine:
                return refine(x, self.goal, self.passes)
            while self._size(widths) > self.settings.entries and max(widths.values()) > 1:
                widths[max(widths, key=widths.__getitem__)] -= 1
            truncation, precise = _truncation(x, self.goal), self._needs_double()
            bases = {n: self.spectra[n].basis(k) for n, k in widths.items()}
            small = self._compress(bases, precise)
            outside = accuracy.outside(x.squared_norm, sum_of_squares(small, small.dtype))
            fit = truncation.fit(small, small.dtype, outside)
            fit = fit._replace(factors=[bases[n] @ u if n in bases else u for n, u in enumerate(fit.factors)])
            del small
            wide = self._widths(narrow=False)
            if not self.passes_left or not any(k < wide[n] and presses(fit, n, k) for n, k in widths.items()):
                break
        return self._improve(truncation, fit, widths, precise)

    @property
    def _may_refine(self) -> bool:
        return self.settings.falls_back and self.passes_left >= 3

    def _shrinking_widths(self, narrow: bool) -> dict[int, int]:
        """Take Gram matrices, a stage in each pass, until their widths let the client hold X, if they can."""
        reads = self.x.array.passes
        while self.stages and self.passes_left >= 2:
            if self.spectra and self._size(self._widths(narrow)) <= self.settings.entries:
                break
            tiles, modes = self.stages.pop(0)
            reads.read_by(tiles)
            grams = self.x.grams(modes, precise=not self.goal.is_coarse)
            self.spectra |= {n: Spectrum.of_gram(grams.pop(n)) for n in modes}
        reads.read_by(self.settings.stages[0][0])
        return self._widths(narrow and self.passes_left >= 2)  # a narrow cut may need a second try

    def _widths(self, narrow: bool) -> dict[int, int]:
        """Return how many vectors to keep of each spectrum."""
        most, allowed = self.settings.widths, _truncation(self.x, self.goal).allowed
        if allowed is None:
            return {n: most[n] for n in self.spectra}
        tries = {n: widths_for(spectrum, allowed, len(most)) for n, spectrum in self.spectra.items()}
        tight = {n: min(each[0 if narrow else -1], most[n]) for n, each in tries.items()}
        roomy = {n: min(with_room(k), most[n]) for n, k in tight.items()}
        return roomy if self._size(roomy) <= self.settings.entries else tight

    def _size(self, widths: Mapping[int, int]) -> int:
        return math.prod(widths.get(n, length) for n, length in enumerate(self.x.shape))

    def _needs_double(self) -> bool:
        """Tell whether the error looks too small for single precision to find."""
        tails = (spectrum.tail(self.goal.ranks[n]) for n, spectrum in self.spectra.items())
        return not self.goal.is_coarse and max(tails) < COARSE**2 * self.x.squared_norm

    def _compress(self, bases: Mapping[int, Array], precise: bool) -> Array:
        may_be_tiny = precise or self.goal.tol is not None
        small = self.x.compress_some(bases, precise=precise, error=self.passes_left == 1 and may_be_tiny)
        return small.astype(self.x.array.dtype(precise), copy=False)

    def _improve(self, truncation: Truncation, fit: Fit, widths: Mapping[int, int], precise: bool) -> Found:
        """Take a HOOI step, which is a pass, for each factor in doubt. If those gain much, go on with all."""
        x, core, before, doubted = self.x, fit.core, fit.loss, []
        for n, k in reversed(list(widths.items())):
            # A vector below the blur may as well be any other.
            squares = self.spectra[n].squares.clip(min=blur(double(x.dtype)) * x.squared_norm)
            kept = slice_squares(core, n)
            unseen = hidden(squares, k, kept, core.size, math.prod(x.shape))
            if self._may_refine and truncation.matters(unseen, fit, DOUBT):
                return refine(x, self.goal, self.passes)
            if truncation.matters(doubt(squares, k, kept), fit, DOUBT / len(widths)):
                doubted.append(n)

        def image(fit: Fit, mode: int) -> Array:
            return self._compress({n: u for n, u in enumerate(fit.factors) if n != mode}, precise)

        modes = [n for n, r in enumerate(core.shape) if core.size // r * x.shape[n] <= self.settings.entries]
        steps = [n for n in doubted if n in modes][: self.passes_left]
        for mode in steps:
            fit = truncation.step(image(fit, mode), fit, mode)
        settled = True
        if truncation.matters(before - fit.loss, fit, DOUBT):
            fit, settled = truncation.iterate(
                image, fit, sorted(modes, key=steps.__contains__), self.passes_left
            )
        fit = truncation.trimmed(fit, x.array.dtype(precise))
        return Found(fit.core, fit.factors, x.if_trusted(fit.loss), converged=settled and steps == doubted)


def _truncation(x: Tensor, goal: TuckerGoal) -> Truncation:
    allowed = None if goal.tol is None else accuracy.allowance(goal.tol, x.squared_norm, x.dtype)
    return Truncation(goal.ranks, allowed, x.shape, x.squared_norm, x.rounding)

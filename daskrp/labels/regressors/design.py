"""The regressors for a seasonal cycle, a trend and covariates: of the samples fitted, and of any others."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, first_true
from daskrp._core.warn import warn
from daskrp.labels.regressors.covariates import are_own, columns_of
from daskrp.labels.regressors.dates import Times
from daskrp.linalg.statistics.regression import Normal, Regressors
from daskrp.storage.tagged import tag, untag

_SHORTEST = 1e-7  # years
SEASONS = ("month", "dayofyear", "hour")


@dataclass(frozen=True)
class Design:
    """What is fitted beside the mean. Each term has a name, and is a number or a category for each sample.

    The first term of categories makes the groups, and any other has a column for each category but its first.
    """

    seasonal: str | int | None
    degree: int
    covariates: tuple[Hashable, ...] = ()
    unit: str = ""  # of the times
    year_days: float = 0.0
    span: tuple[float, float] = (0.0, 1.0)  # of the times, on which the trend's Legendre polynomials lie
    categories: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    scales: tuple[tuple[str, float, float], ...] = ()  # each number's mean and standard deviation
    own: bool = True  # whether the covariates were the samples' own coordinates or columns

    @classmethod
    def of(
        cls, samples: Any, seasonal: Any, detrend: Any, covariates: Any, own: Any
    ) -> tuple["Design", Regressors]:
        """Check the arguments of `pca`. Return their design, and its regressors at these samples."""
        if isinstance(seasonal, numbers.Integral) and seasonal is not True:
            seasonal = checks.integer("seasonal", int(seasonal), least=0) or None
        elif seasonal is not None and not (isinstance(seasonal, str) and seasonal in SEASONS):
            raise ValueError(
                f"seasonal must be one of {', '.join(map(repr, SEASONS))}, or a number of annual harmonics, "
                f"not {seasonal!r}"
            )
        degree = (
            int(detrend) if isinstance(detrend, bool | np.bool_) else checks.integer("detrend", detrend, 0)
        )
        columns = {} if covariates is None else columns_of(covariates, samples, own)
        design = cls(seasonal, degree, tuple(columns), own=are_own(columns, samples, own))
        if times := design._times(samples):
            low, high = (float(end(times.numbers())) for end in (np.min, np.max))
            if times.are_dates and 0 < high - low < _SHORTEST:
                raise ValueError(
                    "dates are fitted only to a microsecond, and these span under three seconds; "
                    "give durations, as in x.assign_coords(time=x.time - x.time[0])"
                )
            year_days = times.year_days if times.are_dates else 0.0
            design = replace(design, unit=times.unit, year_days=year_days, span=(low, high + (high == low)))
        terms = design._terms(samples, columns)
        categories = {
            name: tuple(np.unique(each).tolist()) for name, each in terms.items() if each.dtype.kind != "f"
        }
        scales = (
            (name, float(each.mean()), float(each.std() * (np.ptp(each) > 0)) or 1.0)
            for name, each in terms.items()
            if name not in categories
        )
        design = replace(design, categories=tuple(categories.items()), scales=tuple(scales))
        regressors = design._encode(terms, samples.shape)
        design.check(regressors, np.ones(samples.shape, bool))
        return design, regressors

    def __str__(self) -> str:
        cycle = (
            f"{self.seasonal} annual harmonics"
            if isinstance(self.seasonal, int)
            else f"means by {self.seasonal}"
        )
        parts = [cycle] * bool(self.seasonal) + [f"a trend of degree {self.degree}"] * bool(self.degree)
        return ", ".join(parts + [f"the covariate {name!r}" for name in self.covariates])

    def regressors(self, samples: Any, covariates: Any, own: Any) -> Regressors:
        """Return the regressors of other samples. By default, the covariates are among their `own`."""
        given = {name: own[name] for name in self.covariates} if covariates is None else covariates
        columns = columns_of(given, samples, own)
        by_position = any(names == tuple(range(len(names))) for names in (tuple(columns), self.covariates))
        if by_position and len(columns) == len(self.covariates):
            columns = dict(zip(self.covariates, columns.values(), strict=True))
        elif by_position or not columns.keys() >= set(self.covariates):
            raise ValueError(
                f"the fit has the covariates {list(self.covariates)}, not {list(columns)}; give those"
            )
        return self._encode(
            self._terms(samples, {name: columns[name] for name in self.covariates}), samples.shape
        )

    def check(self, regressors: Regressors, present: Array) -> None:
        """Raise unless the samples that are `present` determine the fit, and leave something over."""
        gram = regressors.gram(present.reshape(-1, 1)).finish()
        normal = Normal.of(gram, regressors.groups, regressors.columns.shape[1])
        samples, terms = int(present.sum()), np.count_nonzero(normal.counts) + regressors.columns.shape[1]
        if samples <= terms:
            raise ValueError(
                f"too few samples: the fit of {self} has {terms} coefficients for each cell, so nothing is "
                f"left of {samples} samples; give more samples, or fit less"
            )
        if (lost := normal.vectors[0][:, normal.values[0] == 0]).size:
            shares = zip(self._column_names, np.abs(lost).max(axis=1), strict=True)
            names = list(dict.fromkeys(name for name, share in shares if share > 1e-3))
            others = "".join(f" in each {name}" for name, _ in self.categories[:1])
            fault = f"{names[0]} is" if len(names) == 1 else f"a combination of {' and '.join(names)} is"
            raise ValueError(
                f"the regressors are collinear: {fault} constant{others}, so the fit cannot tell them apart. "
                "Leave one out; for categories, give their labels in place of indicator columns"
            )
        if (alone := int(np.sum(normal.counts == 1))) > samples / 2:
            warn(
                f"{alone} of the {samples} samples are alone in their {self.categories[0][0]}, so their "
                "anomalies are 0; give more samples, or fit less, such as seasonal=3 for three harmonics"
            )

    def check_seen(self, regressors: Regressors, seen: Array) -> None:
        """Raise if a sample lies in a group that had only missing samples."""
        if (unseen := ~seen[regressors.values[..., 0].astype(int)]).any():
            (name, known), *_ = self.categories
            raise _never_seen(name, known[int(regressors.values[..., 0][unseen][0])])

    def pack(self) -> Any:
        return tag(asdict(self))

    @classmethod
    def unpack(cls, state: Any) -> "Design":
        return cls(**untag(state))

    @property
    def _column_names(self) -> list[str]:
        dummies = [name for name, known in self.categories[1:] for _ in known[1:]]
        return dummies + [name for name, _, _ in self.scales]

    def _times(self, samples: Any) -> Times | None:
        if not self.seasonal and not self.degree:
            return None
        option = f"seasonal={self.seasonal!r}" if self.seasonal else "detrend"
        times, fitted = Times.of(samples, option), bool(self.unit)
        times = times if times and (fitted or times.coordinate.size > 1) else None
        if times is None or (self.seasonal and not times.are_dates):
            has = (
                f"they have the coordinates {list(samples.coords)}"
                if samples.coords
                else "they have no labels"
            )
            has = has if times is None else f"{times.coordinate.name!r} holds {times.unit}"
            advice = "check sample_dims; or give covariates, such as np.arange(n) for a trend"
            raise ValueError(
                f"{option} needs a time coordinate{' of dates' * bool(self.seasonal)} along the samples, and "
                f"{has}. Add or decode one, or {'give anomalies=True' if fitted else advice}"
            )
        if fitted and times.unit != self.unit:
            raise ValueError(
                f"the times were fitted as {self.unit}, and these are {times.unit}; convert them"
            )
        if fitted and self.seasonal == "dayofyear" and abs(times.year_days - self.year_days) > 1:
            raise ValueError(
                f"the fitted years had {self.year_days:.0f} days, and these have {times.year_days:.0f}; "
                "use convert_calendar first"
            )
        return times

    def _terms(self, samples: Any, covariates: Mapping[Hashable, Array]) -> dict[str, Array]:
        """Return each term in the shape of the samples. Numbers are floats, and categories are not."""
        terms = {}
        if times := self._times(samples):

            def spread(variable: Any) -> Array:
                return np.asarray(variable.set_dims(dict(samples.sizes)).transpose(*samples.dims))

            t = spread(times.numbers())
            if isinstance(self.seasonal, str):
                terms[self.seasonal] = spread(times.season(self.seasonal)).astype(int)
            for k in range(1, 1 + (self.seasonal if isinstance(self.seasonal, int) else 0)):
                # What only rounding varies, such as a sine at its zeros, must come out as constant.
                for wave in (np.cos, np.sin):
                    terms[f"{wave.__name__} of harmonic {k}"] = wave(2 * np.pi * k * t).round(11)
            for k in range(1, 1 + self.degree):
                terms[f"degree {k} of the trend"] = np.asarray(np.polynomial.Legendre.basis(k, self.span)(t))
        for name, given in covariates.items():
            what, values = f"covariate {name!r}", given
            if given.dtype.kind == "m":
                values = given / np.timedelta64(1, "D")
            elif what in dict(self.categories) and given.dtype.kind != "O":
                values = given.astype(str).astype(object)
            if not (categorical := values.dtype.kind == "O") and values.dtype.kind not in "biuf":
                raise TypeError(f"the {what} must hold real numbers, durations or text, not {values.dtype}")
            terms[what] = values if categorical else values.astype(float)
            if np.any(
                unknown := np.equal(values, np.array(None)) if categorical else ~np.isfinite(terms[what])
            ):
                raise ValueError(
                    f"the {what} is missing or infinite at sample {first_true(np.asarray(unknown))}; "
                    "fill it in, or drop those samples"
                )
        return terms

    def _encode(self, terms: Mapping[str, Array], shape: tuple[int, ...]) -> Regressors:
        groups, *others = [_codes(name, terms[name], known) for name, known in self.categories] or [
            np.zeros(shape)
        ]
        counts = [len(known) for _, known in self.categories] or [1]
        dummies = [
            codes == i for codes, count in zip(others, counts[1:], strict=True) for i in range(1, count)
        ]
        for name, _, _ in self.scales:
            if terms[name].dtype.kind != "f":
                raise TypeError(
                    f"the {name} was fitted as numbers, and now holds text or categories; give numbers, or "
                    "fit again with categories"
                )
        scaled = [(terms[name] - mean) / spread for name, mean, spread in self.scales]
        return Regressors(np.stack([groups, *dummies, *scaled], axis=-1, dtype=float), counts[0])


def _codes(name: str, values: Array, known: tuple[Any, ...]) -> Array:
    import pandas as pd  # workers import this package too, and have no use for it

    codes: Array = pd.Index(known).get_indexer(np.ravel(values)).reshape(np.shape(values))
    if (codes < 0).any():
        raise _never_seen(name, np.ravel(values).tolist()[int(np.argmin(codes))])
    return codes


def _never_seen(name: str, value: Any) -> ValueError:
    return ValueError(
        f"the fit never saw {name} {value!r}, so it has no mean for that; leave those samples out, fit "
        "again with them, or give anomalies=True if the fit is not wanted"
    )

"""Expressions evaluated on data, with whatever they learn from the fitted rows kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.data import times
from bayesmixed.data.labels import (
    declared_levels,
    holds_labels,
    level_codes,
    offending_text,
)
from bayesmixed.formula.functions import (
    LOGICAL,
    MULTI_COLUMN,
    NUMPY_FUNCTIONS,
    VECTORS,
)
from bayesmixed.formula.records import FACTORS, Expression
from bayesmixed.formula.settings import Settings, Values, vector
from bayesmixed.terms import comparisons, dates, factors
from bayesmixed.terms.regression_splines import find_knots, spline_columns
from bayesmixed.terms.summaries import (
    moments,
    sd_about,
    summary,
    triangular_factor,
)

MAX_POLYNOMIAL = 10
OfPartition = Callable[["Evaluator", Array], Any]  # given the weights


@dataclass(frozen=True)
class Evaluator:
    """Evaluates expressions on complete rows.

    With `weights` it is fitting, and records in `learnt` the centres, knots, levels and time
    origins that it finds. Without them it replays that record.
    """

    frame: pd.DataFrame
    learnt: dict[str, Any]
    weights: Array | None = None
    in_branch: bool = False  # of ifelse(), which may be undefined in the rows that do not take it

    # The frame may only represent the fitted rows, so all sums over those go through these methods.

    def everywhere(self, function: OfPartition) -> list[Any]:
        """Its value for each partition of the fitted rows."""
        return [function(self, self.fitted_weights)]

    def factor_of(self, columns: Callable[["Evaluator"], Array], here: Array) -> Array:
        """The triangular factor of some columns over all fitted rows. `here` has this frame's."""
        return triangular_factor(here, self.fitted_weights)

    def condensed(self, expression: Expression) -> tuple[Array, Array]:
        """Values and weights with the fitted rows' total weight, mean and variance."""
        return self.numbers(expression), self.fitted_weights

    def repeated(self, times_of: Callable[["Evaluator"], Array | int], here: Array) -> "Evaluator":
        """With each row counted so many times more."""
        return replace(self, weights=self.fitted_weights * here)

    @property
    def fitted_weights(self) -> Array:
        assert self.weights is not None
        return self.weights

    def is_factor(self, expression: Expression) -> bool:
        if expression.kind == "column":
            return holds_labels(self.frame[expression.value])
        if expression.kind == "constant":
            return isinstance(expression.value, str)
        if expression.calls("cs") or (
            expression.calls("I") and expression.arguments[0].kind == "call"
        ):
            return self.is_factor(expression.arguments[0])
        if expression.calls("ifelse"):
            return any(map(self.is_factor, expression.arguments[1:]))
        if expression.calls("cut"):
            return not factors.gives_codes(expression)
        return expression.calls(*FACTORS)

    def is_boolean(self, expression: Expression) -> bool:
        if expression.kind == "column":
            return self.frame[expression.value].dtype.kind == "b"
        if expression.calls("I", "cs"):
            return self.is_boolean(expression.arguments[0])
        if expression.calls("ifelse"):
            return all(map(self.is_boolean, expression.arguments[1:]))
        return expression.calls(*LOGICAL) or isinstance(expression.value, bool)

    def labels(self, expression: Expression) -> pd.Series:
        if expression.kind == "column":
            return times.in_utc(self.frame[expression.value])
        if expression.calls("C", "cs", "contrasts"):
            return self.labels(expression.arguments[0])
        if not self.is_factor(expression):
            values = pd.Series(self.numbers(expression))
            return values.astype(object).fillna(factors.OUTSIDE) if values.hasnans else values
        if expression.kind == "constant":
            return pd.Series([expression.value] * len(self.frame), dtype=object)
        values = self._factor(expression)
        self._check_inside(expression, (values == factors.OUTSIDE).to_numpy())
        return values

    def numbers(self, expression: Expression) -> Array:
        """One finite number a row; on new rows, NaN where there is none."""
        if expression.calls("poly", "ns", "bs", "cbind", "cs"):
            raise _several_columns(expression)
        values = self._unchecked(expression)
        bad = ~np.isfinite(values)
        if self._is_strict and bad.any():
            count = sum(
                self.everywhere(lambda p, _: np.sum(~np.isfinite(p._unchecked(expression))))
            )
            raise DataError(
                f"{expression.label} is infinite or undefined in {count} row(s), first at "
                f"index {self.frame.index[bad][0]}. Mend or drop those rows."
            )
        values[bad] = np.nan
        return values

    def _unchecked(self, expression: Expression) -> Array:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._compute(expression), len(self.frame)).astype(float)

    def columns(self, expression: Expression) -> Array:
        """The numbers as a matrix, which has several columns for a basis such as a polynomial."""
        if expression.calls("cs"):
            return self.numbers(expression.arguments[0])[:, None]
        if not expression.calls(*MULTI_COLUMN):
            return self.numbers(expression)[:, None]
        if expression.calls("poly"):
            return self._polynomials(expression)
        if expression.calls("dummy"):
            return self._indicators(expression)
        x, settings = self.numbers(expression.arguments[0]), self._settings(expression)
        knots = self._frozen(expression, lambda weights: find_knots(settings, x, weights))
        return spline_columns(settings, x, np.array(knots, dtype=float))

    def column_names(self, basis: Expression, width: int) -> Values:
        """What tells a fitted basis's columns apart."""
        if basis.calls("dummy"):
            return self._settings(basis).values("levelsToKeep") or self._learnt(basis)[1:]
        return tuple(range(1, width + 1))

    def in_units(self, expression: Expression, numbers: Array) -> Any:
        """Turn numbers back into dates or durations where the expression is such a column."""
        kind = self.learnt.get(f"kind:{expression.value}") if expression.kind == "column" else None
        if kind == "date":
            return self._as_dates(expression, numbers)
        return times.as_durations(numbers) if kind == "duration" else numbers

    def local_dates(self, expression: Expression) -> pd.DatetimeIndex | None:
        """As the clocks of their zone show them; None unless the expression gives dates."""
        days = self.numbers(expression)
        if not dates.is_date(expression, self.learnt):
            return None
        return self._as_dates(expression, days).tz_localize(None).round("ms")

    def _as_dates(self, expression: Expression, days: Array) -> pd.DatetimeIndex:
        zone = max(dates.zones_of(expression, self.learnt))
        return times.as_dates(days, self.learnt["origin:"], zone)

    @property
    def _is_strict(self) -> bool:
        return self.weights is not None and not self.in_branch

    def _settings(self, call: Expression) -> Settings:
        return Settings(call, self._summary)

    def _learnt(self, call: Expression) -> Values:
        return self.learnt[f"values:{call.label}"]

    def _frozen(self, call: Expression, learn: Callable[[Array], Any]) -> Values:
        """What `learn` finds, given the weights, in the fitted rows."""
        if self.weights is not None and f"values:{call.label}" not in self.learnt:
            values = learn(self.weights)
            values = values.tolist() if isinstance(values, np.ndarray) else values
            self.learnt[f"values:{call.label}"] = tuple(values)
        return self._learnt(call)

    def _summary(self, call: Expression) -> Values:
        settings, covariate = self._settings(call), call.arguments[0]
        if call.calls("mean", "sd"):
            return self._frozen(call, lambda _: summary(settings, *self.condensed(covariate)))
        return self._frozen(call, lambda w: summary(settings, self.numbers(covariate), w))

    def _polynomials(self, call: Expression) -> Array:
        settings, covariate = self._settings(call), call.arguments[0]
        degree = settings.number("degree", default=1)
        if degree not in range(1, MAX_POLYNOMIAL + 1):
            raise settings.refusal(f"give a degree from 1 to {MAX_POLYNOMIAL}")
        if settings.flag("raw"):
            return self.numbers(covariate)[:, None] ** np.arange(1, degree + 1)

        def powers_of(part: Evaluator) -> Array:
            values = part._standardise(covariate, scale=True)
            return np.vander(values, int(degree) + 1, increasing=True)

        powers = powers_of(self)
        if self.weights is not None and call.label not in self.learnt:
            if len(np.unique(powers[:, 1])) <= degree:
                raise DataError(f"{call.label} has too few distinct values; lower the degree.")
            total = sum(self.everywhere(lambda _, weights: weights.sum()))
            root = self.factor_of(powers_of, powers) * np.sqrt(total)
            self.learnt[call.label] = np.linalg.inv(root) * np.sign(np.diag(root))
        return (powers @ self.learnt[call.label])[:, 1:]

    def _indicators(self, call: Expression) -> Array:
        """Of the named levels, or else of all but the first."""
        factor = call.arguments[0]
        if (named := self._settings(call).values("levelsToKeep")) is not None:
            return 1.0 * np.column_stack([comparisons.matches(self, factor, v) for v in named])
        values = self.labels(factor)
        levels = self._frozen(call, lambda _: declared_levels(values, used=True))
        if len(levels) < 2:
            raise DataError(f"{call.label} has one level only, and so no column. Remove it.")
        codes = level_codes(values, levels)[0][:, None]
        return np.where(codes < len(levels), codes == np.arange(1, len(levels)), np.nan)

    def _factor(self, call: Expression) -> pd.Series:
        settings, first = self._settings(call), call.arguments[0]
        if call.calls("ifelse"):
            test, branch = self.numbers(first), replace(self, in_branch=True)
            yes, no = (branch.labels(arm).to_numpy(dtype=object) for arm in call.arguments[1:])
            chosen = np.where(np.isnan(test), factors.OUTSIDE, np.where(test != 0, yes, no))
            return pd.Series(chosen, dtype=object)
        if call.calls("cut"):
            codes, breaks = self._intervals(call)
            return factors.categorical(codes, factors.interval_labels(settings, breaks), call)
        if call.calls("interaction"):
            return factors.crossed(settings, list(map(self.labels, first.arguments)))
        values = self.labels(first)
        if call.calls("relevel"):
            # New rows are matched by their labels, and need not hold the reference level.
            return values if self.weights is None else factors.releveled(settings, values)
        if call.calls("factor", "ordered", "droplevels"):
            given = settings.values("levels")
            levels = self._frozen(call, lambda _: given or declared_levels(values, used=True))
            return factors.relabelled(settings, values, levels)
        return values.astype(object) if call.calls("as.character") else values

    def _intervals(self, cut: Expression) -> tuple[Array, Array]:
        settings, x = self._settings(cut), self.numbers(cut.arguments[0])
        breaks = np.array(self._frozen(cut, lambda _: factors.find_breaks(settings, x)), float)
        return factors.interval_codes(settings, x, breaks), breaks

    def _check_inside(self, call: Expression, outside: Array) -> None:
        if self._is_strict and outside.any():
            cure = "Widen the breaks, write include.lowest=TRUE" * call.calls("cut")
            raise DataError(
                f"{call.label} gives no level to {outside.sum()} row(s), first at index "
                f"{self.frame.index[outside][0]}. {cure or 'Name all the levels'}, or drop those "
                "rows."
            )

    def _as_number(self, call: Expression) -> Array:
        """A factor's codes from 1, the numbers that text spells, or days since 1970."""
        inside = call.arguments[0]
        levels = self._frozen(call, lambda _: self._levels_to_number(inside))
        if levels:
            codes = level_codes(self.labels(inside), levels)[0]
            return np.where(codes < len(levels), codes + 1, np.nan)
        if self.is_factor(inside):
            return factors.spelt_numbers(self.labels(inside))
        values = self.numbers(inside)
        if dates.is_date(inside, self.learnt):
            values += (np.datetime64(self.learnt["origin:"], "s") - times.EPOCH) / times.DAY
        return values

    def _levels_to_number(self, expression: Expression) -> Values:
        if not self.is_factor(expression) or expression.calls("as.character"):
            return ()
        values = self.labels(expression)
        is_text = values.dtype == object and not expression.calls("C")
        if is_text and np.isfinite(factors.spelt_numbers(values)).any():
            return ()
        return declared_levels(values, used=expression.calls("C"))

    def _scaled(self, call: Expression) -> Array:
        """``scale(x, center, scale)``, each of which is a flag or a number."""
        covariate, settings = call.arguments[0], self._settings(call)
        centre, unit = (settings.number(name, default=True) for name in ("center", "scale"))
        if centre is True and isinstance(unit, bool):
            return self._standardise(covariate, scale=unit)
        values = self.numbers(covariate)

        def learn(_: Array) -> Array:
            points, weights = self.condensed(covariate)
            shift = np.average(points, weights=weights) if centre is True else float(centre)
            if unit is True:
                return np.array([shift, sd_about(shift, points, weights)])
            return np.array([shift, 1 if unit is False else unit], dtype=float)

        shift, size = self._frozen(call, learn)
        return (values - shift) / size

    def _compute(self, expression: Expression) -> Any:
        if expression.kind == "column":
            return self.column(expression.value)
        if expression.kind == "constant":
            if isinstance(expression.value, str):
                raise FormulaError(f"The string {expression.label} stands where a number must.")
            return expression.value
        if self.is_factor(expression):
            raise FormulaError(
                f"{expression.label} is a factor, but a number is needed there. For its codes, "
                "put it inside as.numeric()."
            )
        if expression.calls(*NUMPY_FUNCTIONS):
            return self._elementwise(expression)
        if expression.calls(*VECTORS):
            values = vector(expression, self._summary)
            if len(values) > 1:
                raise FormulaError(f"{expression.label} has several values, but one is needed.")
            return values[0]
        first = expression.arguments[0]
        match expression.value:
            case "center":
                return self._standardise(first, scale=False)
            case "scale":
                return self._scaled(expression)
            case "is_in":
                return comparisons.is_in(self, self._settings(expression))
            case "as.numeric":
                return self._as_number(expression)
            case "as.integer":
                return np.trunc(self._as_number(expression))
            case "round":
                digits = self._settings(expression).one("digits", int, "a whole number", 0)
                return _rounded(self.numbers(first), np.float64(10) ** float(digits))
            case "ifelse":
                test, branch = self.numbers(first), replace(self, in_branch=True)
                chosen = np.where(test != 0, *map(branch.numbers, expression.arguments[1:]))
                self._check_clocks(expression)
                return np.where(np.isnan(test), np.nan, chosen)
            case "cut":
                codes, breaks = self._intervals(expression)
                self._check_inside(expression, outside := codes == len(breaks) - 1)
                return np.where(outside, np.nan, codes + 1)
            case "dummy":
                if (indicators := self._indicators(expression)).shape[1] > 1:
                    raise _several_columns(expression)
                return indicators[:, 0]
        return self.numbers(first)  # of I()

    def _elementwise(self, expression: Expression) -> Array:
        if expression.calls("log") and len(expression.arguments) > 1:
            x = self.numbers(expression.arguments[0])
            base = self._settings(expression).number("base")
            exact = {2: np.log2, 10: np.log10}.get(base)
            return exact(x) if exact else np.log(x) / np.log(float(base))
        if (compared := comparisons.of_labels_or_dates(self, expression)) is not None:
            return compared
        arguments = [self.numbers(argument) for argument in expression.arguments]
        self._check_clocks(expression)
        values = NUMPY_FUNCTIONS[expression.value](*arguments)
        return np.where(np.isnan(arguments).any(axis=0), np.nan, values)

    def _check_clocks(self, call: Expression) -> None:
        if self.weights is not None:
            dates.check_zones(call, self.learnt)

    def column(self, name: str) -> Array:
        values = self.frame[name]
        if (
            isinstance(values.dtype, pd.CategoricalDtype)
            and values.cat.categories.dtype.kind in "biuf"
        ):
            values = values.astype(float)
        if holds_labels(values):
            raise DataError(
                f"{name} must be numeric here, but holds labels or text such as "
                f"{offending_text(values)!r}. Convert it with pandas.to_numeric (mind decimal "
                "commas) or pandas.to_datetime."
            )
        return dates.as_numbers(values, name, self.learnt)

    def _standardise(self, expression: Expression, scale: bool) -> Array:
        values = self.numbers(expression)
        key = f"moments:{expression.label}"
        if self.weights is not None and key not in self.learnt:
            self.learnt[key] = moments(*self.condensed(expression))
        mean, sd = self.learnt[key]
        if scale and sd == 0:
            raise DataError(f"{expression.label} is constant, so it cannot be scaled. Remove it.")
        return (values - mean) / (sd if scale else 1.0)


def _several_columns(expression: Expression) -> FormulaError:
    return FormulaError(f"{expression.label} has several columns, so it cannot stand here.")


def _rounded(x: Array, steps: float) -> Array:
    """To the nearer float, as in R. NumPy would round 0.15, which as a float is just less, up."""
    count = np.floor(x * steps)
    below, above = count / steps, np.ceil(x * steps) / steps
    down, up = x - below, above - x
    return np.where((down < up) | ((down == up) & (count % 2 == 0)), below, above)

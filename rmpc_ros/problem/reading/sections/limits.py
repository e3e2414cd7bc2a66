"""The `constraints` and `terminal` sections of a problem file."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.model import AffineMatrix, Model
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.values import Reader


@dataclass(frozen=True, eq=False)
class StatedLimit:
    """lower ≤ C x + Du u + Dp p + Dw w ≤ upper, as stated. Each matrix has one row."""

    name: str
    C: AffineMatrix
    Du: AffineMatrix
    Dp: Array  # on the blocks of `model.uncertainty`
    Dw: Array
    lower: Array  # (N + 1,)
    upper: Array
    staged: bool = True  # holds at steps 0 … N−1
    final: bool = True  # holds at step N


class LimitReader:
    """Reads the limit rows of one plant."""

    def __init__(
        self, reader: Reader, model: Model, states: tuple[str, ...], inputs: tuple[str, ...]
    ) -> None:
        self._reader, self._model = reader, model
        self._states, self._inputs = states, inputs
        self._taken = {*states, *inputs}
        self._horizon = len(model.bound)
        self._blank = StatedLimit(
            name="",
            C=AffineMatrix(np.zeros((1, len(states)))),
            Du=AffineMatrix(np.zeros((1, len(inputs)))),
            Dp=np.zeros((1, model.Bp.shape[1])),
            Dw=np.zeros((1, model.Bw.shape[1])),
            lower=np.full(self._horizon + 1, -np.inf),
            upper=np.full(self._horizon + 1, np.inf),
        )

    def constraints(self, entry: Entry) -> list[StatedLimit]:
        """The bounded states, the bounded inputs, then the linear rows."""
        fields = entry.fields(optional=["state", "input", "linear", "rate", "soft"])
        rows = []
        if "state" in fields:
            rows += self._box(fields["state"], "state")
        if "input" in fields:
            rows += self._box(fields["input"], "input")
        if "linear" in fields:
            items = fields["linear"].items(capacity.ROWS)
            rows += [self._linear(item, number) for number, item in enumerate(items, 1)]
        return rows

    def polytope(self, entry: Entry) -> list[StatedLimit]:
        """The rows of H x_N + uncertainty p_N ≤ h."""
        fields = entry.fields(["H", "h"], ["uncertainty"])
        H = self._reader.affine_matrix(fields["H"], None, len(self._states), "one for each state")
        count = len(H.nominal)
        h = self._reader.vector(fields["h"], count, "one for each row of H")
        Dp = np.zeros((count, self._model.Bp.shape[1]))
        if "uncertainty" in fields:
            require_channel(fields, "uncertainty", self._model)
            Dp = self._reader.matrix(
                fields["uncertainty"], count, Dp.shape[1], "rows of H × rows of Δ"
            )
        return [
            replace(
                self._blank,
                name=replace(entry, value=f"terminal_{i + 1}").new_name(self._taken),
                C=AffineMatrix(H.nominal[[i]], {k: slope[[i]] for k, slope in H.slopes.items()}),
                Dp=Dp[[i]],
                upper=np.full(self._horizon + 1, h[i]),
                staged=False,
            )
            for i in range(count)
        ]

    def _box(self, entry: Entry, kind: str) -> list[StatedLimit]:
        final = kind == "state"
        names = self._states if final else self._inputs
        fields = entry.fields(optional=["min", "max"])
        lower, upper = self._bounds(entry, fields, names, final, f"one for each {kind}")
        rows = []
        for i in np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)).any(axis=0)):
            unit = AffineMatrix(np.eye(len(names))[[i]])
            row = replace(self._blank, name=names[i], lower=lower[:, i], upper=upper[:, i])
            rows.append(replace(row, C=unit) if final else replace(row, Du=unit, final=False))
        return rows

    def _linear(self, entry: Entry, number: int) -> StatedLimit:
        fields = entry.fields(
            optional=["name", "state", "input", "uncertainty", "disturbance", "min", "max"]
        )
        name = fields.get("name", replace(entry, value=f"linear_{number}")).new_name(self._taken)

        def affine(key: str, zero: AffineMatrix) -> AffineMatrix:
            if key not in fields:
                return zero
            return self._reader.affine_row(fields[key], zero.nominal.size, f"one for each {key}")

        def constant(key: str, zero: Array, matrix: str) -> Array:
            if key not in fields:
                return zero
            require_channel(fields, key, self._model)
            meaning = f"one for each column of {matrix}"
            return self._reader.vector(fields[key], zero.size, meaning)[None]

        C, Du = affine("state", self._blank.C), affine("input", self._blank.Du)
        Dp = constant("uncertainty", self._blank.Dp, "Bp")
        Dw = constant("disturbance", self._blank.Dw, "Bw")
        has_input = bool(Du.nominal.any() or Du.slopes)
        if not (C.nominal.any() or C.slopes or has_input or Dp.any()):
            entry.fail("expected a non-zero coefficient under state, input or uncertainty")
        if not fields.keys() & {"min", "max"}:
            entry.fail("expected min, max or both")
        final = not (has_input or Dw.any() or self._reads_input_through_delta(Dp))
        lower, upper = self._bounds(entry, fields, (name,), final, "the limit")
        return StatedLimit(name, C, Du, Dp, Dw, lower[:, 0], upper[:, 0], final=final)

    def _reads_input_through_delta(self, Dp: Array) -> bool:
        for block, p, q in self._model.block_slices():
            left, right = Dp[:, p], self._model.Dqu[q]
            if (left @ right).any() if block.kind == "scalar" else left.any() and right.any():
                return True
        return False

    def _bounds(
        self,
        entry: Entry,
        fields: dict[str, Entry],
        names: tuple[str, ...],
        final: bool,
        meaning: str,
    ) -> tuple[Array, Array]:
        steps = self._horizon + final
        for key, blank in entry.mapping().items():
            if key in ("min", "max") and blank.value is None:
                blank.fail("expected a limit, found nothing; for no limit, leave the key out")
        shape = (self._horizon + 1, len(names))
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for key, side in (("min", lower), ("max", upper)):
            if key in fields:
                side[:steps] = self._reader.schedule(
                    fields[key], steps, len(names), meaning, infinite=True
                )
        for step, i in np.argwhere(lower >= upper)[:1]:
            when = f" at step {step}" if step else ""
            entry.fail(
                f"crossed limits for {quote(names[i])}{when}: expected min below max, "
                f"found min {lower[step, i]:g} and max {upper[step, i]:g}"
            )
        return lower, upper


def require_channel(fields: dict[str, Entry], key: str, model: Model) -> None:
    """Refuse coefficients on an `uncertainty` or a `disturbance` that the model does not have."""
    if not (model.Bp if key == "uncertainty" else model.Bw).shape[1]:
        fields[key].fail(f"expected a model.{key} section for these coefficients to act on")

"""How a formula's terms move with one column, by automatic differentiation of each factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic.materializers.types import EvaluatedFactor, FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from zoo.errors import InputError


@stateful_transform
def _standardised(x: Any, *_: Any, _state: Any = None, **__: Any) -> Any:
    """`center`, `scale` and `standardize`, with the constants of the training data."""
    centre, scale = _state.get("center"), _state.get("scale")
    return (x - (0 if centre is None else centre)) / (1 if scale is None else scale)


_TRACEABLE = {
    **{name: getattr(jnp, name) for name in ("exp", "exp2", "log", "log2", "log10")},
    **dict.fromkeys(("center", "scale", "standardize"), _standardised),
    "np": jnp,
}


def _factor_slope(factor: Factor, spec: Any, frame: pd.DataFrame, name: str, step: Any) -> Any:
    if spec.encoder_state.get(factor.expr, [None])[0] is Factor.Kind.CATEGORICAL:
        raise InputError(f"The term {factor.expr!r} is a factor, so it has no slope in {name!r}.")
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return step
    others = {column: np.asarray(values) for column, values in frame.items()}

    def evaluate(x: jax.Array) -> Any:
        scope = {**TRANSFORMS, **_TRACEABLE, **others, name: x}
        return 1.0 * stateful_eval(factor.expr, scope, None, spec.transform_state, spec)

    try:
        with jax.enable_x64(True):
            return np.asarray(jax.jvp(evaluate, (frame[name].to_numpy(float),), (step,))[1])
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"The term {factor.expr!r} cannot be differentiated. Write it with arithmetic, as in "
            f"I({name}**2), or ask for a scenario instead."
        ) from None


def slopes(spec: Any, frame: pd.DataFrame, name: str, step: np.ndarray) -> np.ndarray:
    """The change in each column of the model matrix. A term is linear in each of its factors."""
    total = np.zeros((len(frame), len(spec.column_names)))
    for factor, used in spec.factor_variables.items():
        if name not in {str(variable) for variable in used or ()}:
            continue
        slope = FactorValues(_factor_slope(factor, spec, frame, name, step), kind="numerical")
        materializer = spec.get_materializer(frame, context={})
        materializer.factor_cache[factor.expr] = EvaluatedFactor(factor, slope, used)
        built = materializer.get_model_matrix(spec).to_numpy(float)
        columns = [k for term in spec.factor_terms[factor] for k in spec.term_indices[term]]
        total[:, columns] += built[:, columns]
    return total

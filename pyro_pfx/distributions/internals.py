"""Every use of a private attribute of a distribution, apart from the validation flag."""

from typing import Any

from torch import Tensor


def own_mask(masked: Any) -> Any:
    return masked._mask


def as_given(fn: Any) -> tuple[Any, Any]:
    """``probs`` or ``logits``, as given. Torch derives each from the other with a loss."""
    fn = getattr(fn, "_categorical", fn)
    return (fn.probs, None) if fn._param is vars(fn).get("probs") else (None, fn.logits)


def compact_scale_tril(fn: Any) -> Tensor | None:
    """A Cholesky factor as it was given, if there is one, without a copy for each particle."""
    return vars(fn).get("_unbroadcasted_scale_tril")

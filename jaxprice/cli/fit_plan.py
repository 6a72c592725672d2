"""Turn the flags of `jaxprice calibrate` into one call of `calibrate` for each model."""

from typing import Any, NamedTuple

from jaxprice.calibration import LOSSES, MODELS, Fit, load_fit
from jaxprice.cli.catalog import fields_of
from jaxprice.cli.console import say
from jaxprice.cli.flags import FitFlags
from jaxprice.cli.values import assignments, choice, number
from jaxprice.errors import InputError
from jaxprice.models import AbstractModel, AbstractStochasticVolModel

_OPTIMIZERS = ("levenberg_marquardt", "adam", "lbfgs")


class PlannedFit(NamedTuple):
    """A model's name, its class or a fit to start from, and the keywords of `calibrate`."""

    name: str
    start: type[AbstractModel] | Fit
    keywords: dict[str, Any]


def plan_fits(flags: FitFlags) -> list[PlannedFit]:
    """Each model takes the constraints on its own parameters. One that none takes is refused."""
    earlier = None if flags.warm_start is None else load_fit(flags.warm_start)
    names = _model_names(flags, earlier)
    fixed = {
        name: number(name, text, f"--fixed {name}")
        for name, text in assignments("--fixed", flags.fixed, "rho=-0.7").items()
    }
    bounds = {
        name: _interval(name, text)
        for name, text in assignments("--bounds", flags.bounds, "kappa=0.1:5").items()
    }
    known = list(dict.fromkeys(field for name in names for field in fields_of(MODELS[name])))
    if unknown := [name for name in [*fixed, *bounds] if name not in known]:
        raise InputError(
            f"{unknown[0]} is not a parameter of {' or '.join(names)}. "
            f"The parameters are: {', '.join(known)}."
        )
    has_variance = {name: issubclass(MODELS[name], AbstractStochasticVolModel) for name in names}
    if flags.feller and not any(has_variance.values()):
        raise InputError("--feller is only for heston and bates.")
    common = {
        "robust": flags.robust,
        "per_expiry": flags.per_expiry,
        "starts": flags.starts,
        "max_steps": flags.max_steps,
        "tolerance": flags.tolerance,
        "optimizer": _optimizer(flags.optimizer),
    }
    if flags.loss is not None:
        common["loss"] = choice("--loss", flags.loss, LOSSES)

    def planned(name: str) -> PlannedFit:
        own = {
            keyword: {field: x for field, x in given.items() if field in fields_of(MODELS[name])}
            for keyword, given in (("fixed", fixed), ("bounds", bounds))
        }
        start = earlier if earlier is not None and earlier.name == name else MODELS[name]
        return PlannedFit(
            name, start, common | own | {"feller": flags.feller and has_variance[name]}
        )

    return [planned(name) for name in names]


def _model_names(flags: FitFlags, earlier: Fit | None) -> list[str]:
    words = [word for text in flags.model or () for word in text.split(",")]
    names = list(dict.fromkeys(choice("--model", word, [*MODELS, "all"]) for word in words))
    names = list(MODELS) if "all" in names else names
    if earlier is not None and names and earlier.name not in names:
        raise InputError(
            f"{flags.warm_start} holds a fit of {earlier.name}, which cannot start "
            f"{' or '.join(names)}."
        )
    if earlier is None and not names:
        say("The model is heston: --model chooses another.")
    return names or ["heston" if earlier is None else earlier.name]


def _interval(name: str, text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise InputError(f"--bounds takes NAME=LOW:HIGH, such as kappa=0.1:5, not {name}={text}.")
    return number(name, low, f"--bounds {name}"), number(name, high, f"--bounds {name}")


def _optimizer(text: str | None) -> Any:
    name = _OPTIMIZERS[0] if text is None else choice("--optimizer", text, _OPTIMIZERS)
    if name == _OPTIMIZERS[0]:
        return None
    import optax

    return optax.adam(0.05) if name == "adam" else optax.lbfgs()

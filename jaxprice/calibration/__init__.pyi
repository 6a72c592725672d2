from .carry import implied_market as implied_market
from .fit import Fit as Fit
from .fitting import calibrate as calibrate
from .losses import LOSSES as LOSSES
from .saving import MODELS as MODELS
from .saving import load_fit as load_fit
from .scoring import Score as Score

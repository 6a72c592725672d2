from .batch.running import fit_chains as fit_chains
from .book.pricing import price_table as price_table
from .chain.analysis import analyze_chain as analyze_chain
from .fits.fitting import fit_chain as fit_chain
from .fits.results import ChainFits as ChainFits
from .histories import historical_vol_table as historical_vol_table
from .positions.analysis import risk as risk
from .positions.results import Risk as Risk

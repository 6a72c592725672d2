import numpy as np
import pandas as pd
import pytest

import jaxprice as jp

TICKER = '<IMG SRC="X.PNG"><SCRIPT>DOCUMENT.WRITE(1)</SCRIPT> $X^$'


@pytest.fixture(scope="session")
def skewed_chain():
    """European quotes whose volatility is 0.3 at strike 100, and falls 0.001 per unit of strike."""
    table = pd.MultiIndex.from_product(
        [[73, 146], np.arange(80.0, 121.0, 5.0), ["call", "put"]], names=["days", "strike", "type"]
    ).to_frame(index=False)
    strike, days = table["strike"].to_numpy(), table.pop("days")
    option = jp.European(table["type"].to_numpy(), strike, days.to_numpy() / 365)
    market = jp.Market(100.0, 0.04)
    mid = np.asarray(jp.price(option, market, jp.BlackScholes(0.4 - strike / 1000)))
    table = table.assign(
        underlying=TICKER,
        expiry=pd.Timestamp("2024-03-05") + pd.to_timedelta(days, "D"),
        bid=mid - 0.02,
        ask=mid + 0.02,
    )
    table.loc[0, "bid"] += 1.0
    return jp.read_chain(table, date="2024-03-05", exercise="european", market=market)


@pytest.fixture(scope="session")
def flat_fit(skewed_chain):
    return jp.calibrate(skewed_chain.quotes, skewed_chain.market, jp.BlackScholes)

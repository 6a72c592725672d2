"""American implied volatilities of a chain: `python examples/chain_vols.py [FILE]`."""

import sys

import jax

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

chain = jp.read_chain(sys.argv[1] if sys.argv[1:] else jp.sample_path("aapl_2022-04-08_test.csv"))
print(*chain.notes, sep="\n")

found = jp.implied_vol(chain.quotes.mid, chain.quotes.option, chain.market).to_frame()
quotes = chain.table.iloc[chain.rows].assign(vol=found["vol"].to_numpy())
print(quotes.pivot_table("vol", index="strike", columns=["expiry", "type"]).round(3))
print(found["status"].value_counts().to_string())

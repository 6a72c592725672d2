from jaxprice.market.padding import padded as padded

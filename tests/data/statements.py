"""One made-up book in the layouts of several brokers.

On 12 March 2024 it holds 100 XYZ at 50, is short two April 19 calls struck at 55 and marked at
0.44, and is long three April 5 puts struck at 47.5 and marked at 0.6. Some also show 1,000 in cash.
"""

STATEMENTS = {
    "schwab": """\
"Positions for account Individual ...123 as of 04:15 PM ET, 2024/03/12"

"Symbol","Description","Qty (Quantity)","Price","Price Chng % (Price Change %)","Mkt Val (Market Value)","Cost Basis","Security Type"
"XYZ","XYZ CORP","100","$50.00","1.2%","$5,000.00","$4,000.00","Equity"
"XYZ 04/19/2024 55.00 C","CALL XYZ CORP $55 EXP 04/19/24","-2","$0.44","3%","-$88.00","-$120.00","Option"
"XYZ 04/05/2024 47.50 P","PUT XYZ CORP $47.5 EXP 04/05/24","3","$0.60","-3%","$180.00","$200.00","Option"
"Cash & Cash Investments","--","--","--","--","$1,000.00","--","Cash and Money Market"
"Account Total","--","--","--","--","$6,092.00","$4,080.00","--"
""",
    "etrade": """\
Account Summary
Account,Net Account Value,Total Gain $,Total Gain %,Cash Purchasing Power
"Brokerage -1234",6092.00,12.00,1.1,900

View Summary - All Positions
Symbol,Security type(s),Sort by,Sort order,
,All,Symbol,Asc,

Symbol,Last Price $,Change $,Change %,Qty #,Price Paid $,Day's Gain $,Total Gain $,Value $
XYZ,50.00,0.1,0.2,100.0000,40.00,10,1000,5000.0000
XYZ Apr 19 '24 $55 Call,0.44,0,0,-2.0000,0.6,0,32,-88.0000
XYZ Apr 05 '24 $47.50 Put,0.60,0,0,3.0000,0.7,0,-30,180.0000
CASH,,,,,,,,1000.00,
TOTAL,,,,,4080,10,1002,6092.00,

Generated at Mar 12 2024 05:22 PM ET
""",
    "fidelity": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,Average Cost Basis,Type
Z1,Individual,SPAXX**,HELD IN MONEY MARKET,,,,$1000.00,,Cash,
Z1,Individual,XYZ,XYZ CORP,100,$50.00,+$0.10,$5000.00,$40.00,Cash,
Z1,Individual, -XYZ240419C55,XYZ APR 19 2024 $55 CALL,-2,$0.44,-$0.01,-$88.00,$0.60,Cash,
Z1,Individual, -XYZ240405P47.5,XYZ APR 05 2024 $47.5 PUT,3,$0.60,-$0.01,$180.00,$0.70,Cash,

"The data in this spreadsheet is for information only, and cash balances may lag."

"Date downloaded Mar-12-2024 5:30 p.m ET"
""",
    "ibkr_statement": """\
Statement,Header,Field Name,Field Value
Statement,Data,Period,"March 1, 2024 - March 12, 2024"
Statement,Data,WhenGenerated,"2024-03-13, 09:47:33 EDT"
Mark-to-Market Performance Summary,Header,Asset Category,Symbol,Prior Quantity,Current Quantity,Prior Price,Current Price
Mark-to-Market Performance Summary,Data,Stocks,XYZ,100,100,49,50
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Cost Price,Close Price,Value,Code
Open Positions,Data,Summary,Stocks,USD,XYZ,100,1,40,50,5000,
Open Positions,Data,Lot,Stocks,USD,XYZ,60,,40,50,3000,ST
Open Positions,Total,,Stocks,USD,,,,,,5000,
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Cost Price,Close Price,Value,Code
Open Positions,Data,Summary,Equity and Index Options,USD,XYZ 19APR24 55 C,-2,100,0.6,0.44,-88,
Open Positions,Data,Summary,Equity and Index Options,USD,XYZ 05APR24 47.5 P,3,100,0.7,0.6,180,
Open Positions,Total,,Equity and Index Options,USD,,,,,,92,
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,Order,Stocks,USD,XYZ,"2024-03-04, 10:00:00",100,40,-4000
""",
    "ibkr_flex": """\
ClientAccountID,CurrencyPrimary,AssetClass,Symbol,Description,UnderlyingSymbol,Multiplier,Strike,Expiry,Put/Call,ReportDate,Quantity,MarkPrice,PositionValue,OpenPrice,Side
U1,USD,STK,XYZ,XYZ CORP,,1,,,,20240312,100,50,5000,40,Long
U1,USD,OPT,XYZ   240419C00055000,XYZ 19APR24 55 C,XYZ,100,55,20240419,C,20240312,-2,0.44,-88,0.6,Short
U1,USD,OPT,XYZ   240405P00047500,XYZ 05APR24 47.5 P,XYZ,100,47.5,20240405,P,20240312,3,0.6,180,0.7,Long
""",
    "ibkr_workstation": """\
Portfolio as of 2024-03-12
Financial Instrument,Position,Currency,Market Price,Market Value,Average Price,Unrealized P&L
XYZ,100,USD,50.00,5000,40,1000
XYZ Apr19'24 55 CALL @SMART,-2,USD,0.44,-88,0.6,32
XYZ Apr05'24 47.5 PUT @SMART,3,USD,C0.60,180,0.7,-30

Cash Balances
Currency,Amount
USD,1000
Total (in USD),1000
""",
    "thinkorswim_positions": """\
Position Statement for 000 (me) on 3/12/24 16:05:00

Equities and Equity Options
Instrument,Qty,Days,Trade Price,Mark,Mrk Chng,P/L Open,P/L Day,BP Effect
XYZ,+100,,40.00,50.00,+.10,$5.00,$1.00,$0.00
XYZ CORP COM,+100,,40.00,50.00,+.10,$0.00,$0.00,
100 19 APR 24 55 CALL,-2,38,.60,.44,N/A,($30.00),$1.00,
100 (Weeklys) 5 APR 24 47.5 PUT,+3,24,.70,.60,+.05,$5.00,$1.00,
Subtotals:,,,,,,$10.00,$2.00,$0.00
Overall Totals:,,,,,,$10.00,$2.00,$0.00

Cash & Sweep Vehicle,"$1,000.00"
OVERALL P/L YTD,"$2,345.00"
BP ADJUSTMENT,$0.00
AVAILABLE DOLLARS,"$900.00"
""",
    "thinkorswim_account": """\
Account Statement for 000 (me) since 3/11/24 through 3/12/24

Account Trade History
,Exec Time,Spread,Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,Price,Net Price,Order Type
,3/12/24 10:01:02,SINGLE,SELL,-2,TO OPEN,XYZ,19 APR 24,55,CALL,.60,.60,LMT

Equities
Symbol,Description,Qty,Trade Price,Mark,Mark Value
XYZ,XYZ CORP COM,+100,40.00,50.00,"$5,000.00"
,OVERALL TOTALS,,,,"$5,000.00"

Options
Symbol,Option Code,Exp,Strike,Type,Qty,Trade Price,Mark,Mark Value
XYZ,XYZ240419C55,19 APR 24,55,CALL,-2,.60,.44,($88.00)
XYZ,XYZ240405P47.5,APR1 24,47.5,PUT,+3,.70,.60,$180.00
,OVERALL TOTALS,,,,,,,$92.00

Profits and Losses
Symbol,Description,P/L Open,P/L %,P/L Day,Mark Value
XYZ,XYZ CORP COM,$1002.00,+20%,$10.00,"$5,092.00"

Account Summary
Net Liquidating Value,"$6,092.00"
""",
    "sides_in_a_column": """\
As of,Ticker,Instrument Type,Long/Short,Contracts,Shares,Strike,Expiration,Bid,Ask
2024-03-12,XYZ,Stock,Long,,100,,,49.99,50.01
2024-03-12,XYZ,Call,Short,2,,55,19-Apr-2024,0.43,0.45
2024-03-12,XYZ,Put,Long,3,,47.5,05-Apr-2024,0.55,0.65
""",
    "sides_as_letters": """\
Valuation date: 12 March 2024
Security,B/S,Units,Market Price,Term
XYZ US Equity,B,100,50,Long
XYZ US 04/19/24 C55 Equity,S,2,0.44,Short
XYZ US 04/05/24 P47.5 Equity,B,3,0.60,Short
""",
    "sides_in_the_type": """\
date,underlying,position type,size,strike,dte,price,underlying price
2024-03-12,xyz,long stock,100,,,50,50
2024-03-12,xyz,short call,2,55,38,0.44,50
2024-03-12,xyz,long put,3,47.5,24,0.6,50
""",
    "sides_in_the_quantity": """\
Holdings as of 03/12/2024
Name,Symbol,Quantity,Price
XYZ Corp,XYZ,100 shares,$50.00
XYZ $55 Call 4/19,,2 Short,$0.44
XYZ $47.5 Put 4/5,,3 Long,$0.60
""",
    "long_and_short_columns": """\
Statement date,Product,Long,Short,Settlement Price
2024-03-12,XYZ,100,0,50
2024-03-12,XYZ C55.00 19APR24,0,2,0.44
2024-03-12,XYZ P47.50 05APR24,4,1,0.60
""",
    "sections_by_side": """\
Positions on 2024-03-12

Long positions
Description,Quantity,Price
XYZ,100,50
PUT XYZ 04/05/24 47.50,3,0.60
Total,103,

Short positions
Description,Quantity,Price
CALL XYZ 04/19/24 55,2,0.44
Total,2,
""",
    "company_names": """\
Holdings as of 03/12/2024
Symbol,Security Description,Quantity,Price ($),Value ($)
XYZ,XYLOPHONE ZOO INC,100,50.00,"5,000.00"
,CALL XYLOPHONE ZOO INC $55 EXP 04/19/24,(2),0.44,$(88.00)
,PUT (XYZ) XYLOPHONE ZOO INC APR 05 24 $47.5 (100 SHS),3,0.60,180.00
,Cash balance,,,"1,000.00"
""",
    "german": """\
Depotübersicht;Stand: 12.03.2024
Bezeichnung;Basiswert;Art;Basispreis;Verfall;Stück;Kurs;Kurswert;Währung
XYZ Aktie;XYZ;Aktie;;;100;50,00;5.000,00;EUR
XYZ Call;XYZ;Call;55,00;19.04.2024;2-;0,44;88,00-;EUR
XYZ Put;XYZ;Put;47,50;05.04.2024;3;0,60;180,00;EUR
Summe;;;;;;;5.092,00;EUR
""",
    "futu": """\
日期,代码,名称,持有数量,现价,平均成本价,市值
2024-03-12,XYZ,某公司,100,50.000,40,"5,000.00"
2024-03-12,XYZ240419C55000,XYZ 240419 55.00C,-2,0.44,0.6,-88.00
2024-03-12,XYZ240405P47500,XYZ 240405 47.50P,3,0.60,0.7,180.00
""",
    "json": """\
{"asOfDate": "2024-03-12", "positions": [
 {"symbol": "XYZ", "assetType": "EQUITY", "longQuantity": 100, "shortQuantity": 0, "marketValue": 5000},
 {"symbol": "XYZ_041924C55", "assetType": "OPTION", "longQuantity": 0, "shortQuantity": 2, "marketValue": -88},
 {"symbol": "XYZ_040524P47.5", "assetType": "OPTION", "longQuantity": 3, "shortQuantity": 0, "marketValue": 180}
]}
""",
    "nested_json": """\
{"date": "2024-03-12", "securitiesAccount": {"positions": [
 {"longQuantity": 100, "shortQuantity": 0, "marketValue": 5000, "instrument": {"assetType": "EQUITY", "symbol": "XYZ"}},
 {"longQuantity": 0, "shortQuantity": 2, "marketValue": -88, "instrument": {"assetType": "OPTION", "symbol": "XYZ   240419C00055000", "putCall": "CALL"}},
 {"longQuantity": 3, "shortQuantity": 0, "marketValue": 180, "instrument": {"assetType": "OPTION", "symbol": "XYZ   240405P00047500", "putCall": "PUT"}}
]}}
""",
    "vanguard": """\
Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
1,XYZ TOTAL RETURN CORP,XYZ,100,50,5000,
1,CALL XYZ CORP $55 EXP 04/19/24,XYZ 240419 C 55.00,-2,0.44,-88,
1,PUT XYZ CORP $47.50 EXP 04/05/24,XYZ 240405 P 47.50,3,0.6,180,
1,Federal Money Market Fund,VMFXX,1000,1,1000,

Account Number,Trade Date,Settlement Date,Transaction Type,Investment Name,Symbol,Shares,Share Price,Principal Amount
1,03/01/2024,03/04/2024,Buy,XYZ CORP,XYZ,100,40,-4000

As of 03/12/2024
""",
    "tastytrade": """\
Account,Symbol,Type,Quantity,Exp Date,DTE,Strike Price,Call/Put,Underlying Last Price,Mark,Trade Price,IV Rank
5W,XYZ,STOCK,100,,,,,50.00,50.00,-40.00,20.1
5W,XYZ   240419C00055000,OPTION,-2,"Apr 19, 2024",38d,55,Call,50.00,-0.44,0.60,20.1
5W,XYZ   240405P00047500,OPTION,3,"Apr 5, 2024",24d,47.5,Put,50.00,0.60,-0.70,20.1
""",
    "saxo": """\
Report date: 12-Mar-2024
Instrument,L/S,Amount,Open price,Current price,Asset type,Expiry
XYZ:xnys,Long,100,40,50,Stock,
XYZ Apr2024 55 C,Short,-2,0.6,0.44,Stock Option,19-Apr-2024
XYZ Apr2024 47.5 P,Long,3,0.7,0.60,Stock Option,05-Apr-2024
""",
}
WITH_CASH = {
    *("schwab", "etrade", "fidelity", "ibkr_workstation", "thinkorswim_positions"),
    *("company_names", "vanguard"),
}

"""The words of files of holdings. Within a role, an earlier header wins."""

import re
from dataclasses import dataclass
from functools import lru_cache

from panelvar._files.vocabulary import (
    ASSET_NAMES,
    CURRENCIES,
    DATE_NAMES,
    key,
    keys_of,
)


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


NAMES = keys_of("""
    asset_name security_name stock_name company_name name company issuer_name name_of_issuer issuer
    investment_name holding_name instrument_name bezeichnung nom nombre nome naam namn navn 名称
    股票名称 证券名称 股票名稱 證券名稱 股份名稱 名稱 銘柄 銘柄名 종목명
""")
IDENTIFIERS = keys_of("isin cusip sedol figi wkn")
# These may date the book, or each of its lots.
VAGUE_DATES = keys_of("trade_date trading_date price_date value_date effective_date")
LONG_SIZES = keys_of(
    "long_market_value long_value long_amount long_exposure long_quantity long_qty"
)
# What a quantity counts, where its header says more than that it is one.
SHARES = keys_of("shares shares_held share_quantity number_of_shares no_of_shares num_shares")
CONTRACTS = keys_of("contracts number_of_contracts no_of_contracts num_contracts kontrakte 口數")
LOT_COUNTS = keys_of("lots number_of_lots no_of_lots 手数 張數")
PAR = keys_of("""
    par_value par face_value face par_amount face_amount current_face principal_amount nennwert
    nominalwert
""")
FILED_SHARES = keys_of("shares_or_principal ssh_prnamt shrs_or_prn_amt")
PAR_OR_SHARES = (
    *FILED_SHARES,
    *keys_of("shares_par shares_par_value nominal nominal_value nominal_amount nominale"),
)
POSITION_GREEKS = keys_of("position_delta pos_delta position_gamma pos_gamma")
FRACTIONS = ("implied_volatility", "rate", "dividend_yield")
"""The roles whose numbers may be written in per cent."""
# These may be what was paid, or the whole row's.
VAGUE_PRICES = keys_of("mid mid_price premium option_premium")
GAIN_PER_BP = "gain_per_bp"
NARROW_ROLES = {"par": "quantity", GAIN_PER_BP: "dv01"}
"""The roles that a user may give to say how the numbers of another role are meant."""
_TICKERS = ASSET_NAMES[: ASSET_NAMES.index("instrument")]
_OTHER_CODES = ASSET_NAMES[len(_TICKERS) : ASSET_NAMES.index("assetname")]
_ISSUERS_OF_CODES = """
    asx nzx jse sgx hkex sehk lse tsx nse bse nyse nasdaq tse twse krx bloomberg bbg reuters yahoo
    six euronext xetra scrip share issue instrument asset trading local
"""
_QUANTITIES = keys_of("""
    quantity qty shares shares_held share_quantity number_of_shares no_of_shares num_shares
    units units_held quantity_held net_quantity net_qty current_quantity total_quantity
    position_quantity contracts number_of_contracts lots shares_or_principal ssh_prnamt
    shrs_or_prn_amt shares_par shares_par_value par_value par face_value nominal stück
    stückzahl anzahl menge bestand quantité cantidad títulos quantidade quantità aantal antal
    antall ilość количество 数量 持仓数量 股票余额 保有数量 保有株数 株数 수량 보유수량
    long_quantity long_qty position pos net_position position_size holding holdings size
    股數 持有股數 庫存股數 持股數 數量 持有數量 持股數量 庫存數量 股数 持股数量 持有数量
""")
_HEADERS = {
    "amount": keys_of("""
        amount market_value mkt_val mkt_value market_val mv current_value position_value
        total_value ending_value ending_market_value ending_mkt_value closing_value fair_value
        holding_value holdings_value net_market_value current_market_value total_market_value
        market_value_of_holding cur_val valuation value val betrag marktwert kurswert wert
        positionswert depotwert valeur valorisation valeur_de_marché montant valor_de_mercado
        importe valore controvalore valore_di_mercato waarde marktwaarde värde marknadsvärde
        markedsverdi markedsværdi verdi værdi wartość стоимость 市值 最新市值 持仓市值 評価額
        參考市值 時価評価額 평가금액 long_market_value long_value long_amount long_exposure
    """),
    "notional": keys_of("""
        exposure net_exposure market_exposure exposure_value notional notional_value
        notional_amount notional_exposure notional_market_value
    """),
    "quantity": (*_QUANTITIES, *CONTRACTS, *LOT_COUNTS, *PAR, *PAR_OR_SHARES),
    "price": keys_of("""
        price last_price market_price current_price mark_price close_price closing_price
        share_price unit_price price_per_share last mark close closing ltp px_last px settle
        settlement_price clean_price kurs aktueller_kurs schlusskurs cours dernier_cours precio
        preço cotação prezzo koers slotkoers senaste cena цена 现价 最新价 市价 現價 市價 收盤價
        現在値 현재가
    """),
    "multiplier": keys_of("""
        multiplier mult contract_multiplier contract_size point_value lot_size price_multiplier
        multiplikator kontraktgröße
    """),
    "delta": keys_of("delta option_delta position_delta pos_delta"),
    "gamma": keys_of("gamma option_gamma position_gamma pos_gamma"),
    "dv01": keys_of("dv01 pv01 bpv pvbp cs01 gain_per_bp"),
    "unit": keys_of("series_unit rate_unit yield_unit quote_unit unit"),
    "short_amount": keys_of("short_market_value short_value short_amount short_exposure"),
    "short_quantity": keys_of("short_quantity short_qty"),
    "side": keys_of("""
        side long_short l_s long_short_indicator long_or_short direction buy_sell b_s sign action
        is_short short_flag short_indicator pay_receive pay_rec
        protection buy_sell_protection protection_side
        position_side payoff_profile debit_credit dr_cr richtung seite sens lado 方向 买卖 売買
    """),
    "put_call": keys_of("put_call call_put p_c c_p option_type right put_or_call cp_flag"),
    "strike": keys_of("strike strike_price strike_px exercise_price basispreis"),
    "underlying_price": keys_of("underlying_price underlying_last und_price spot_price spot"),
    "expiry": keys_of("""
        expiry expiry_date expiration expiration_date exp_date contract_month delivery_month
        last_trading_day expires expiry_dt exp_dt expiry_month expiration_month verfall
        verfallstag
    """),
    "implied_volatility": keys_of("""
        implied_volatility implied_vol impl_vol impl_volatility imp_vol iv ivol mark_iv mid_iv
        iv_mid ivol_mid volatility sigma vol implizite_volatilität volatilité_implicite 隐含波动率
    """),
    "option_price": (
        *keys_of("option_price option_mark price_per_contract premium_per_contract"),
        *VAGUE_PRICES,
    ),
    "rate": keys_of("risk_free_rate risk_free riskless_rate interest_rate rate"),
    "dividend_yield": keys_of("dividend_yield div_yield div_yld"),
    "exercise": keys_of("exercise exercise_style exercise_type option_style style"),
    "volatility_series": keys_of("volatility_series vol_series volatility_index vol_index"),
    "underlying": keys_of("underlying underlying_symbol underlying_ticker underlier basiswert"),
    "kind": keys_of("""
        kind asset_class security_type instrument_type asset_type asset_category product_type
        sec_type investment_type holding_type position_type type class anlageklasse gattung typ tipo
    """),
    "currency": keys_of("""
        market_currency trading_currency price_currency quote_currency security_currency
        marktwährung currency ccy curr crncy currency_code currency_primary währung devise moneda
        divisa moeda valuta waluta валюта 币种 幣別 通貨
    """),
    "exchange_rate": keys_of("""
        fx_rate fx exchange_rate fx_rate_to devisenkurs wechselkurs taux_de_change wisselkoers
    """),
    "portfolio": keys_of("""
        portfolio book fund account portfolio_name portfolio_id portfolio_code book_name
        book_id account_number account_no account_id acct acct_no client_account_id account_name
        account_description account_nickname account_code
        account_name_number fund_ticker fund_code fund_id fund_name etf_ticker client client_id
        owner entity legal_entity cik filer filer_name manager_name depot depotnummer konto
        portefeuille compte cartera cuenta carteira conta portafoglio conto rekening 账户 口座
        帳戶 帳號
    """),
    "group": keys_of("desk trading_desk strategy trader manager sleeve sub_account business_unit"),
    "sector": keys_of("sector gics_sector sektor secteur settore"),
    "date": (
        *keys_of("""
            date as_of as_of_date position_date holdings_date holding_date report_date
            reporting_date period_of_report report_period period_end quarter_end cob cob_date
            snapshot_date statement_date stichtag bewertungsdatum
        """),
        *(name for name in DATE_NAMES if name not in (*VAGUE_DATES, "exdate", "opentime")),
    ),
    "asset": (
        *_TICKERS,
        *keys_of("stock_ticker holding_ticker security_ticker bloomberg_ticker symbool"),
        *_OTHER_CODES,
        *keys_of(
            "股票代號 股票代碼 證券代碼 股份代號 代碼 epic tidm exchange_ticker exchange_symbol"
        ),
        *(
            issuer + word
            for issuer in keys_of(_ISSUERS_OF_CODES)
            for word in ("code", "ticker", "symbol")
        ),
        *ASSET_NAMES,
        *NAMES,
        *keys_of("""
            financial_instrument investment product produkt produit producto prodotto
            security_description description libellé option_symbol occ_symbol osi_symbol
            contract_symbol occ osi
        """),
    ),
}
ROLES = (*(role for role in _HEADERS if role != "group"), *NARROW_ROLES, "label")
SIZES = ("amount", "notional", "quantity", "dv01", "short_amount", "short_quantity")
# Without a price or a value beside them, these may count shares or money.
VAGUE_SIZES = keys_of(
    "position pos net_position position_size holding holdings size nominal bestand"
)
_ROLE_OF: dict[str, tuple[str, int]] = {}
for _role, _names in _HEADERS.items():
    for _rank, _name in enumerate(_names):
        _ROLE_OF.setdefault(_name, (_role, _rank))

TRANSACTIONS = _pattern(
    r"transaction|commission|comm\b|\bfees?\b|proceeds|settle(ment)?.date|date.sold|\border\b|"
    r"\bactivity( code| type| description|$)"
)
# The first cell of a line that opens or closes a section, in a file that a system wrote.
RECORD_MARKERS = keys_of("""
    bof boa bos begin start eos eoa eof trailer trl footer end end_of_file end_of_data
""")
LOTS = _pattern(r"acqui|purchase|bought|cost|trade|open|entry|kauf|einstand|achat")
OTHER_DATES = _pattern(
    r"acqui|purchase|bought|open|entry|kauf|achat|matur|expir|accru|coupon|issue|"
    r"\bex\b|divid|\bpay|earning|fällig|échéance"
)
# A column of numbers under one of these words would change a size, in a way that we cannot know.
MODIFIERS = _pattern(
    r"^(long|short)$|\b(factor|scale|scaling|leverage|ownership|participation|"
    r"hedge ratio|conversion ratio|multiplier|delta|gamma|vega|dv01|pv01|cs01|sign)\b"
)
OPINIONS = _pattern(r"term|period|rating|recommend|analyst|consensus|signal|gain|duration|cap")
LONG = keys_of("""
    long l buy b bought bot +1 kauf achat compra largo lang debit dr 多 买 買 買建 receive receiver
    rec receive_fixed rec_fixed sell_protection sold_protection protection_seller protection_sold
    short_protection buyer bto buy_to_open
""")
SHORT = keys_of("""
    short s sell sold sld sell_short short_sell ss verkauf vente venta venda corto kurz credit cr
    空 卖 売 売建 pay payer pay_fixed buy_protection bought_protection protection_buyer
    protection_bought long_protection seller written sto sell_to_open
""")
BUYS_AND_SELLS = keys_of("buy b bought bot buyer sell s sold sld seller")
CLOSED = keys_of("closed cancelled canceled void deleted expired matured inactive rejected")
DERIVATIVES = keys_of("option options put call future futures swap swaps forward cfd")
SHORT_FLAGS = keys_of("is_short short_flag short_indicator")
PUTS, CALLS = keys_of("put p puts pe"), keys_of("call c calls ce")

OPTION = _pattern(r"\b(opt|fop|option(s|en)?|puts?|calls?|warrants?|swaptions?)\b")
FUTURE = _pattern(r"\b(fut|futures?|swaps?|forwards?|fwd|cfds?|terminkontrakte?)\b")
CREDIT_SWAP = _pattern(r"\b(cds|cdx|itraxx)\b|credit default")
SWAP = _pattern(rf"\b(swaps?|irs|ois|fra)\b|{CREDIT_SWAP.pattern}")
PAYS = _pattern(
    r"^pay(er)?$|\b(payer\b|pay[\W_]*fix)|(buy|bought|long)[\W_]*protection|protection[\W_]*b[uo]"
)
RECEIVES = _pattern(
    r"^rec(eive)?$|\b(receiver\b|rec(eive)?[\W_]*fix)|(sell|sold|short)[\W_]*protection|"
    r"protection[\W_]*s[eo]"
)
BOND_CLASS = _pattern(r"^fixed income\s*$")
"""A class that holds funds of bonds too."""
MATURITY = _pattern(r"matur|fällig|échéance")
BOND_TERMS = _pattern(
    rf"{MATURITY.pattern}|coupon|kupon|accrued int|stückzins|\byt[mw]\b|price \(%|of par"
)
PRICE_BASIS = _pattern(r"(pric|quot|kurs).*(basis|type|unit|convention|method|art)|notierung")
PER_CENT_OF_PAR = _pattern(r"^(%|pct|prct|per ?cent|prozent)|of (par|face|nominal)|^per 100$")
BOND_NAME = _pattern(
    r"^(?!.*\b(etf|fund)\b).{0,80}(\d ?%.{0,40}\d\d\W*$|\d[ .]\d[\d/]* \d\d/\d\d/\d\d)|"
    r"^(?-i:Bond)$"
)
"""A coupon and then a maturity, or the bare word. BOND is a ticker."""
TYPE_HEADER = _pattern(r"\b(security|instrument|asset|product|investment) (type|class|category)")
IN_HUNDREDTHS = re.compile(r"(?i:\b(pence|cents|agorot|gbx|zac|ila)\b|\(p\))|GBp")
BOND = _pattern(
    r"bond|fixed income|treasur|note|anleihe|obliga|"
    r"\b(gilts?|bills?|debt|debentures?|corporates?|government|govt|sovereign|muni(cipal)?s?)\b"
)
SECURITY = _pattern(r"equit|stock|share|fund|aktie|action|\b(stk|eq|etfs?|common|adrs?|reits?)\b")
CASH_TYPE = _pattern(r"^(cash|currency|money market|geldmarkt|liquidit|barmittel)")
CASH_NAME = _pattern(
    rf"^({'|'.join(CURRENCIES)})?[\W_]*(cash|liquidités?|liquidität|barmittel|efectivo|现金|現金)"
    rf"(\W*$|\s*[&(]|[\W_]+(and|balance|equiv|collateral|account|sweep|{'|'.join(CURRENCIES)}))|"
    r"^pending activity|^net (other assets|cash)|^other assets (and|&|less)|^us dollars?$"
)
MONEY_FUND = _pattern(r"money market|\bsweep\b|core position")
OCC_SYMBOL = _pattern(r"[a-z\d]\s*\d{6}[cp]\d")
CONTRACT = _pattern(rf"{OCC_SYMBOL.pattern}|\d\s+(c|p|call|put)\b|\s(c|p|call|put)\s*\$?\d")
"""An option's own symbol, as against that of its underlying."""
_MONTH = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d\d"
# A month's letter and a year end many tickers of shares too, as in ABEV3 and SIX2.
_ROOTS = r"m?(es|nq|ym|cl|gc)|rty|vx|ng|rb|ho|si(?!x)|hg|z[tfnbcsw]|ub|sr3|6[abcejs]|f(esx|dax|gbl)"
FUTURE_NAME = _pattern(
    rf"^(?=.*\b(fut(ures?)?|e-?mini)\b).*{_MONTH}|^/[a-z\d]+$|=f$|"
    rf"^({_ROOTS})[fghjkmnquvxz]\d\d?$|[fghjkmnquvxz]\d (index|comdty|curncy)$"
)
"""A future's own symbol or description."""
PUT_NAME = _pattern(r"\bputs?\b|\d{6}p\d|\d\s+p\b|\sp\s*\$?\d")
CALL_NAME = _pattern(r"\bcalls?\b|\d{6}c\d|\d\s+c\b|\sc\s*\$?\d")
_WRITTEN = r"\b(written|short|sold) (put|call|option)|(put|call|option)s? (written|sold)|sold short"
SHORT_TYPE = _pattern(rf"\bshort (future|stock)|{_WRITTEN}")
SHORT_HEADING = _pattern(
    rf"^shorts?$|\bshort (positions?|sales?|holdings|stocks?|equit)|{_WRITTEN}"
)
HEADING = _pattern(
    r"^(longs?|shorts?|equit(y|ies)|stocks|bonds|options|futures|funds|etfs|aktien|anleihen)$"
)

_CODES = "|".join(CURRENCIES)
_SCALES = {
    1e9: r"\b(billions?|bn|mrd)\b",
    1e8: r"[亿億]元?",
    1e7: r"\b(crores?|cr)\b",
    1e6: rf"\b(millions?|millionen|millones|mm|mn|mln|mio|m|m({_CODES})|({_CODES})m)\b|百万円?|"
    r"(\bx ?\$?)?\b1?,?000,?000s?\b",
    1e5: r"\b(lakhs?|lacs?)\b",
    1e4: r"万[元円]?",
    1e3: rf"\b(thousands?|tausend|tsd|milliers|miles|k|[kt]({_CODES}))\b|千[円元]?|"
    r"(\bx ?\$?|\b)1?[,.]?000'?s?\b",
}
_SCALE_IN_PROSE = re.compile(
    r"(?im)(?:^|\(|(?:amounts?|values?|figures|dollars|\$|[A-Z]{3})(?: are)?"
    r"(?: stated| shown| expressed| reported)? )"
    r"in ((?:\S+ )?(?:thousands|millions|tsd|mio|'?000s?))\b"
)
SIGNS = {"€": "EUR", "£": "GBP", "₹": "INR", "₩": "KRW", "円": "JPY", "US$": "USD", "R$": "BRL"}
_CODE = _pattern(rf"\b[kmt]?({_CODES})m?\b")
_BASE = _pattern(r"\b(base|reporting|basis(?=währung))(\s*(currency|ccy|währung))?\b")
_LOCAL = _pattern(r"\b(local|lokale?|locale|native)\b")


@dataclass(frozen=True)
class HeaderMeaning:
    """What a column's name says."""

    role: str = "label"
    rank: int = 0
    word: str = ""
    scale: float = 1.0
    currency: str = ""
    basis: str = ""
    """"base" or "local", if it says which currency its values are in."""


def spaced(name: str) -> str:
    """Return a header with spaces for its underscores, and between words in camel case."""
    return re.sub(r"_|(?<=[a-z]{2})(?=[A-Z])", " ", name).strip()


def scale_in(text: str) -> tuple[float, str]:
    """Return the thousands or millions that a text names, and the text without them."""
    for scale, pattern in _SCALES.items():
        rest, found = re.subn(pattern, " ", text, flags=re.IGNORECASE)
        if found:
            return scale, rest
    return 1.0, text


def scale_in_prose(text: str) -> float:
    """Return the unit that a title or the small print states, as in "(in thousands)", or 1."""
    stated = _SCALE_IN_PROSE.search(text)
    return scale_in(stated[1])[0] if stated else 1.0


def code_in(text: str) -> str:
    """Return the currency that a text names by its code or its sign, or ""."""
    if code := _CODE.search(text):
        return code[1].upper()
    return next((code for sign, code in SIGNS.items() if sign in text), "")


@lru_cache(maxsize=4096)
def read_header(name: str) -> HeaderMeaning:
    """Return what a header says: the column's role, and any unit and currency."""
    if len(name) > 80:
        return HeaderMeaning()
    word = key(re.sub(r"(?i)(\bin )?(%|pct|per ?cent)", "", name))
    if (word != key(name) or "%" in name) and _ROLE_OF.get(word, ("", 0))[0] in FRACTIONS:
        return HeaderMeaning(*_ROLE_OF[word], word, scale=0.01)
    if "%" in name:
        return HeaderMeaning(word=key(name) + "pct")
    text = spaced(name)
    currency = code_in(text)
    basis = "local" if _LOCAL.search(text) else "base" if _BASE.search(text) or currency else ""
    if key(name) in _ROLE_OF:
        return HeaderMeaning(
            *_ROLE_OF[key(name)], key(name), 1.0, currency, basis or _dollars(name)
        )
    if _BASE.fullmatch(text) and key(text) != "base":
        return HeaderMeaning("currency", 0, key(name), basis="base")
    scale, bare = scale_in(text)
    for qualifier in (_CODE, _BASE, _LOCAL, _pattern(r"\b(in|en|em|rs)\b|^\d+\.\s")):
        bare = qualifier.sub(" ", bare)
    remarks = " ".join(re.findall(r"[(\[（](.*?)[)\]）]", bare))
    outside = re.sub(r"[(\[（].*?[)\]）]", " ", bare)
    spellings = [bare, re.sub(r"(?i)\b(currency|ccy)\b", "", bare)]
    if not re.search(r"(?i)\d|pct|percent|bps|cents|pence|prior|prev|cost|abs|short", remarks):
        spellings += [outside, remarks]
    unscaled = IN_HUNDREDTHS.sub(" ", bare)
    if _ROLE_OF.get(key(unscaled), ("", 0))[0] == "price":
        spellings.append(unscaled)
    parts = [_ROLE_OF.get(key(part), ("", 0))[0] for part in outside.split("/")]
    if len(parts) > 1 and len(set(parts) - {""}) == 1 and parts[0] in ("asset", "quantity"):
        spellings.append(outside.split("/")[0])
    for word in map(key, spellings):
        if word in _ROLE_OF:
            return HeaderMeaning(*_ROLE_OF[word], word, scale, currency, basis or _dollars(name))
    return HeaderMeaning("label", 0, key(name), scale, currency, basis)


def _dollars(name: str) -> str:
    return "base" if "$" in name else ""

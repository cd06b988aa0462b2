"""The words that head columns, in the languages of the larger markets. Earlier ones win."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=32768)
def key(name: str) -> str:
    """Return a name without its case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def key_with_unit(name: str) -> str:
    """Return the `key` of a name, but keep `Return %` apart from `Return`."""
    return key(name) + "%" * ("%" in name)


def fold(name: str) -> str:
    """Return a name without what typing it again may change: case, width and a last point."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def keys_of(text: str) -> tuple[str, ...]:
    """Return the `key` of each word of a text, once."""
    return tuple(dict.fromkeys(key(word) for word in text.split()))


DATE_NAMES = keys_of("""
    date dates trade_date trading_date price_date dlycaldt caldt datadate trddt traddt trd_dd
    observation_date business_date quote_date nav_date exchange_date as_of as_of_date effective_date
    valuation_date value_date ex_date datum handelstag data fecha dato päivämäärä päivä pvm tarih
    tanggal séance data_pregão ngày дата ημερομηνία 日期 交易日期 交易日 日付 日付け 年月日 날짜
    일자 تاريخ التاريخ תאריך วันที่ datetime date_time time_period dt timestamp trading_day
    day tag jour dia time local_time gmt_time open_time 时间 period ds ts t unix epoch
""")
ASSET_NAMES = keys_of("""
    asset permno ticker tickers symbol symbols tic ticker_symbol tckrsymb act_symbol sym ric secid
    ts_code stkcd asset_id security_id instrument_id stock_code stock_id security_code sc_code
    instrument security isin cusip sedol figi wkn valor code kürzel symbole símbolo código codneg
    codice тикер код 代码 股票代码 证券代码 代號 證券代號 コード 銘柄コード 종목코드 stock pair
    currency_pair contract fund identifier series_id unique_id gvkey sid id asset_name security_name
    stock_name company_name fund_name index_name name company wertpapier aktie nom nombre nome naam
    namn navn nazwa titre titolo ativo activo 名称 股票名称 銘柄 銘柄名 종목명 variable
""")
ASSET_RANKS = {name: rank for rank, name in enumerate(ASSET_NAMES)}
FIELD_COLUMN_NAMES = keys_of("field fields attribute attributes variable item metric measure type")

ADJUSTED_NAMES = keys_of("""
    adj_close adjusted_close close_adj close_adjusted adj_close_price adjusted_close_price
    adjusted_closing_price adj_price adjusted_price price_adj price_adjusted adj_prc adjusted
    total_return_index tot_return_index_gross_dvds tot_return_index_net_dvds adj_nav adjusted_nav
    bereinigter_schlusskurs schlusskurs_bereinigt adj_schluss clôture_ajustée cours_ajusté
    cierre_ajustado precio_ajustado fechamento_ajustado preço_ajustado chiusura_aggiustata
    chiusura_rettificata 复权收盘价 后复权收盘价 前复权收盘价 复权净值 調整後終値 調整済み終値
    終値調整値 adjustment_close 수정종가 수정주가
""")
CLOSE_NAMES = keys_of("""
    close closing close_price closing_price price_close px_close close_last official_close
    unadjusted_close close_unadj tr_priceclose tr_closeprice clspric clsprc prccd prc dlyprc
    dlyclose schluss schlusskurs clôture cours_de_clôture fermeture cierre precio_de_cierre
    fechamento fecho preço_de_fechamento chiusura prezzo_di_chiusura slot slotkoers stängningskurs
    slutkurs sluttkurs lukkekurs päätöskurssi zamknięcie kurs_zamknięcia záróár kapanış
    закрытие цена_закрытия κλείσιμο 收盘 收盘价 收盤 收盤價 終値 종가 إغلاق الإغلاق
    closing_value close_value closing_level closing_rate eod_price
    settle settlement settlement_price settle_price px_settle px_last last_price trdprc_1 last
    last_trade last_traded_price last_sale letzter_kurs dernier_cours último_precio último_preço
    zuletzt letzter dernier último laatste senaste ostatnio şimdi terakhir 현재가 price prices kurs
    preis cours prix precio preço prezzo koers cena fiyat cotação цена курс 价格 価格
    net_asset_value nav_per_share nav_per_unit unit_price share_price stock_price
    单位净值 基準価額 mid_price px_mid
""")
# These head a price only among other known words: most are tickers too.
VAGUE_PRICE_NAMES = keys_of("nav mid px ltp rate spot level index_level index_value c")
VALUE_NAMES = keys_of("value values obs_value val wert valeur valore значение")
# A negative price under these names is the midpoint of bid and ask, on a day with no trade.
SIGNED_PRICE_NAMES = keys_of("prc dlyprc")
SIGNED_BAR_NAMES = keys_of("prc dlyprc bidlo askhi openprc")

LOG_RETURN_NAMES = keys_of("log_return log_returns log_ret ln_return ln_ret")
SIMPLE_RETURN_NAMES = keys_of("""
    simple_return simple_returns pct_return pct_change pct_chg change_pct change_percent
    percent_change chg_pct_1d 涨跌幅 등락률
""")
RETURN_NAMES = keys_of("""
    return returns ret dlyret daily_return daily_returns total_return return_pct ret_pct rendite
    rendement rendimiento retorno rendimento доходность 收益率 retx dlyretx
""")

OTHER_FIELD_NAMES = keys_of("""
    open high low volume vol o h l v n vw bid ask offer vwap change chg turnover trades amount
    open_price high_price low_price opening_price px_open px_high px_low px_volume px_bid px_ask
    adj_open adj_high adj_low adj_volume prev_close previous_close pre_close open_interest open_int
    bidlo askhi shrout cfacpr per dividend dividends ex_dividend split splits stock_splits
    net_change variation veränderung split_ratio capital_gains market_cap shares currency exchange
    eröffnung eröffnungskurs erster hoch tief höchstkurs tiefstkurs volumen umsatz stücke ouverture
    ouv plus_haut plus_bas apertura máximo mínimo abertura máxima mínima massimo otwarcie najwyższy
    najniższy wolumen открытие откр макс мин объём 开盘 开盘价 最高 最高价 最低 最低价 成交量 成交额
    開盤價 最高價 最低價 始値 高値 安値 出来高 시가 고가 저가 거래량
""")
BAR_NAMES = {
    "open": keys_of("""
        open open_price opening_price opening price_open px_open openprc dlyopen prcod opnpric
        tr_priceopen eröffnung eröffnungskurs erster ouverture ouv apertura abertura otwarcie
        открытие откр açılış 开盘 开盘价 開盤 開盤價 始値 시가 o
    """),
    "high": keys_of("""
        high high_price price_high day_high px_high askhi dlyhigh prchd hghpric tr_pricehigh hoch
        höchstkurs tageshoch plus_haut máximo máxima massimo najwyższy макс yüksek 最高 最高价
        最高價 高値 고가 h
    """),
    "low": keys_of("""
        low low_price price_low day_low px_low bidlo dlylow prcld lwpric tr_pricelow tief tiefstkurs
        tagestief plus_bas mínimo mínima najniższy мин düşük 最低 最低价 最低價 安値 저가 l
    """),
    "volume": keys_of("""
        volume px_volume total_volume trading_volume share_volume dlyvol cshtrd tr_volume tottrdqty
        ttltradgvol stücke volumen wolumen объём hacim 成交量 成交股數 出来高 거래량 vol v
    """),
}
COUNTED_SHARES = re.compile(
    r"(total|ttl|day|daily)?(noof|numberof|traded?|trd|trading)?"
    r"(volume|quantity|qty|qnty|(?<=.)sha?re?s|shares(?=traded))(traded)?"
)
"""The keys of the other names for a volume. A bare `shares` may be those that are outstanding."""
BAR_FIELDS = tuple(BAR_NAMES)
ADJUSTED_BAR_NAMES = {
    name: keys_of(f"adj_{name} adjusted_{name} {name}_adj {name}_adjusted adjustment_{name}")
    for name in BAR_NAMES
}
# Beside the names of assets, these are still no asset's.
NEVER_ASSET_NAMES = keys_of("volume volumen turnover change change_pct net_change variation")
COUNTER_NAMES = keys_of("index level_0 id no nr n row rownames obs x column1 sno 序号")
CALENDAR_NAMES = keys_of("year month day week weekday day_of_week quarter time")
DATE_PART_NAMES = (
    keys_of("year yr yyyy yy jahr année año anno jaar år rok год 年 년"),
    keys_of("month mon mo mm monat mois mes mese maand månad miesiąc месяц 月 월"),
    keys_of("day dy dd day_of_month tag jour dia giorno dag dzień день 日 일"),
)
FACTOR_NAMES = keys_of("""
    adj_factor adjustment_factor adjust_factor adjusting_factor price_factor price_adj_factor
    price_adjustment_factor cum_adj_factor cumulative_adjustment_factor factor cfacpr facpr
    dlycumfacpr dlyfacprc ajexdi split_factor split_coefficient split_ratio 复权因子 調整係数
""")

CURRENCIES = tuple(
    """
    USD EUR GBP GBX JPY CHF CAD AUD NZD CNY CNH RMB HKD SGD TWD KRW INR IDR MYR THB PHP VND PKR SEK
    NOK DKK ISK PLN CZK HUF RON BGN RUB UAH TRY ILS SAR AED QAR KWD EGP ZAR NGN KES BRL MXN CLP COP
    PEN ARS USDT
    """.split()  # noqa: SIM905
)

_MONTHS = (
    "january januar jänner janvier janv enero ene janeiro gennaio gen januari styczeń sty ocak "
    "январь января",
    "february februar février febrero fevereiro febbraio februari luty şubat февраль февраля",
    "march märz maerz mrz mars marzo março maart mrt marts marzec mart март марта",
    "april avril abril aprile kwiecień nisan апрель апреля",
    "may mai mayo maio maggio mei maj mayıs май мая",
    "june juni juin junio junho giugno czerwiec haziran июнь июня",
    "july juli juillet julio julho luglio lipiec temmuz июль июля",
    "august août agosto augustus augusti sierpień ağustos август августа",
    "september septembre septiembre setembro settembre wrzesień eylül сентябрь сентября",
    "october oktober octobre octubre outubro ottobre październik ekim октябрь октября",
    "november novembre noviembre novembro listopad kasım ноябрь ноября",
    "december dezember décembre diciembre dezembro dicembre desember grudzień aralık декабрь "
    "декабря",
)
_WEEKDAYS = keys_of("""
    monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag
    freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes
    miércoles jueves viernes sábado domingo lunedì martedì mercoledì giovedì venerdì sabato domenica
    maandag dinsdag woensdag donderdag vrijdag zaterdag zondag segunda terça quarta quinta sexta
""")
_MONTH_WORDS = [keys_of(names) for names in _MONTHS]
_DECORATION = re.compile(
    rf"^\d+[a-z]?\.\s|[(\[（].*?[)\]）]|[\s_](in\s)?({'|'.join(CURRENCIES)}|UTC|GMT)\s*$",
    re.IGNORECASE,
)


@lru_cache(maxsize=32768)
def field_key(name: str) -> str:
    """Return the key of a column's name, without a number before it or a unit after it."""
    whole = key(name)
    if whole in FIELD_NAMES:
        return whole
    bare = key(_DECORATION.sub("", name))
    return "changepct" if "%" in name and bare in ("change", "chg", "var") else bare


@lru_cache(maxsize=1024)
def month_number(word: str) -> int | None:
    """Return the month that a name or its first letters stand for, or None."""
    start = key(word)
    months = [
        number
        for number, names in enumerate(_MONTH_WORDS, 1)
        if len(start) >= 3 and any(name.startswith(start) for name in names)
    ]
    return months[0] if len(months) == 1 else None


def is_weekday(word: str) -> bool:
    return len(word) >= 2 and any(name.startswith(key(word)) for name in _WEEKDAYS)


FIELD_NAMES = frozenset(
    ADJUSTED_NAMES
    + CLOSE_NAMES
    + VAGUE_PRICE_NAMES
    + VALUE_NAMES
    + LOG_RETURN_NAMES
    + SIMPLE_RETURN_NAMES
    + RETURN_NAMES
    + OTHER_FIELD_NAMES
)
KNOWN_NAMES = FIELD_NAMES | frozenset(DATE_NAMES + ASSET_NAMES + CALENDAR_NAMES)


def is_like_ticker(label: str) -> bool:
    return label.isupper() and len(label) <= 4

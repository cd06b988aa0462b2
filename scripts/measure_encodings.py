"""How often three libraries tell a table's code page, from the whole file and from its words.

    pip install charset-normalizer chardetng-py
    python scripts/measure_encodings.py

A guess is right if it gives back the very text that was saved.
"""

import random
import re
import time
from collections import Counter
from collections.abc import Iterator

import chardetng_py
import charset_normalizer
import pandas as pd

from panelvar._files.containers.decoding import detected_encoding, sample_of

# A code page, the headers of a market's files, and some of its companies.
MARKETS = """
cp1252: Date;Name;Open;High;Low;Close;Quantity;Value (£)
    Nestlé; L'Oréal; Estée Lauder; Shell; Unilever; Diageo; Tesco; Barclays; Macy’s;
    Vodafone; Prudential; Hermès; Rolls-Royce; Aviva; Pearson
cp1252: Datum;Name;Eröffnung;Hoch;Tief;Schluss;Stück;Kurswert €
    Münchener Rück; Deutsche Börse; Dürr; Siemens; Allianz; Südzucker; Hannover Rück;
    Bayer; Drägerwerk; Klöckner; Ströer; Volkswagen; Kühne + Nagel; Fraport;
    Vossloh
cp1252: Date;Libellé;Ouverture;Plus haut;Plus bas;Clôture;Quantité;Valeur
    Société Générale; Crédit Agricole; L'Oréal; Hermès; Danone; Renault;
    Rémy Cointreau; Aéroports de Paris; Sanofi; Orange; Électricité de France; Michelin;
    Bouygues; Thalès; bioMérieux
cp1252: Fecha;Nombre;Apertura;Máximo;Mínimo;Cierre;Títulos;Importe
    Telefónica; Iberdrola; Red Eléctrica; Meliá; Enagás; Repsol; Técnicas Reunidas;
    América Móvil; Peñoles; Inditex; Santander; Mapfre; Acciona; Cementos Molins;
    Compañía Cervecerías
cp1252: Data;Nome;Abertura;Máxima;Mínima;Fechamento;Quantidade;Preço
    Itaú Unibanco; Petrobras; Vale; Pão de Açúcar; Jerónimo Martins; Bradesco;
    Metalúrgica Gerdau; São Martinho; Ambev; Telefônica Brasil; Siderúrgica Nacional;
    Embraer; Suzano; Cogna Educação; Galp
cp1252: Datum;Namn;Öppning;Högsta;Lägsta;Stängningskurs;Antal;Värde
    Industrivärden; Ericsson; Volvo; Ørsted; Mærsk; Wärtsilä; Öresund;
    Sandvik; Lundbergföretagen; Nokia; Lerøy; Metsä Board; Skanska; Boliden;
    Hufvudstaden
cp1250: Data;Nazwa;Otwarcie;Najwyższy;Najniższy;Zamknięcie;Ilość;Wartość
    KGHM Polska Miedź; Orlen; Grupa Kęty; Jastrzębska Spółka Węglowa;
    Bank Śląski; Żywiec; Allegro; Dino Polska; Śnieżka; Dębica;
    Cyfrowy Polsat; Puławy; Budimex; Giełda Papierów Wartościowych; Tauron
cp1250: Datum;Název;Otevření;Maximum;Minimum;Závěr;Počet;Hodnota
    ČEZ; Komerční banka; Česká spořitelna; Kofola ČeskoSlovensko;
    Philip Morris ČR; Moneta; Česká zbrojovka; Pražské služby; Škoda;
    Plzeňský Prazdroj; Erste; Pilulka Lékárny; Tatry; Energoaqua;
    Třinecké železárny
cp1254: Tarih;İsim;Açılış;Yüksek;Düşük;Kapanış;Adet;Değer
    Türk Hava Yolları; Koç Holding; Şişecam; Ereğli; Tüpraş; Garanti;
    İş Bankası; Arçelik; Sabancı; Tofaş; Ülker; Akbank; Doğan;
    Yapı Kredi; Aselsan
cp1251: Дата;Название;Открытие;Макс;Мин;Закрытие;Количество;Стоимость
    Газпром; Сбербанк; ЛУКОЙЛ; Норникель; Роснефть;
    Татнефть; Магнит; Аэрофлот; Северсталь; НОВАТЭК;
    Ростелеком; Полюс; АЛРОСА; МТС; Сургутнефтегаз
cp1253: Ημερομηνία;Όνομα;Άνοιγμα;Υψηλό;Χαμηλό;Κλείσιμο;Τεμάχια;Αξία
    Εθνική Τράπεζα; Πειραιώς; ΟΤΕ; ΟΠΑΠ;
    Μυτιληναίος; ΔΕΗ; Τιτάν; Ελληνικά Πετρέλαια;
    Αεροπορία Αιγαίου; Σαράντης; Τέρνα;
    Βιοχάλκο; ΕΥΔΑΠ; Φουρλής; Ελλάκτωρ
cp932: 日付;銘柄名;始値;高値;安値;終値;保有数量;評価額
    トヨタ自動車; ソニーグループ; 任天堂; 三菱商事; 日立製作所; キーエンス; 武田薬品工業;
    ソフトバンク; 本田技研工業; 東京エレクトロン; 信越化学工業; みずほ; 花王; ファナック;
    日本製鉄
gbk: 日期;名称;开盘;最高;最低;收盘;持仓数量;市值
    贵州茅台; 中国平安; 招商银行; 宁德时代; 比亚迪; 五粮液; 美的集团; 工商银行; 中国石油;
    长江电力; 恒瑞医药; 万科; 中信证券; 格力电器; 海康威视
cp950: 日期;名稱;開盤價;最高價;最低價;收盤價;股數;市值
    台積電; 鴻海; 聯發科; 中華電; 富邦金; 國泰金; 台達電; 台塑; 統一; 中鋼; 長榮; 廣達;
    大立光; 兆豐金; 南亞
cp949: 날짜;종목명;시가;고가;저가;종가;보유수량;평가금액
    삼성전자; SK하이닉스; 현대차; 기아; 네이버; 카카오;
    LG화학; 셀트리온; 포스코홀딩스; 신한지주;
    한국전력; 삼성물산; 현대모비스; 대한항공;
    아모레퍼시픽
"""
# The Western names of an international book.
WESTERN = """
    Sika Zürich; Bâloise; Dätwyler; Julius Bär; Fielmann Höhe; Lindt & Sprüngli; Vallourec Aciérie;
    Icade Santé; Frey Foncière; Lagardère; Mapfre España; Logística; Bimbo México; Azimut Più;
    Caffè Borbone; Natura Cosméticos; Suzano Química; Copel Paraná; Höganäs; Bravida Malmö;
    Brødrene Dahl; Tryg København; Kesko Päivittäistavara; Skånska Energi; Íslandsbanki; Chloé;
    Häagen-Dazs; Domino’s; Curaçao Oil; Perrier-Jouët
"""
LIBRARIES = {
    "chardet": detected_encoding,
    "chardetng-py": lambda content: chardetng_py.detect(content, allow_utf8=True),
    "charset-normalizer": lambda content: charset_normalizer.detect(content)["encoding"],
}
DAYS = pd.bdate_range("2015", periods=1000).strftime("%Y-%m-%d")


def markets() -> Iterator[tuple[str, list[str], list[str]]]:
    for encoding, header, names in re.findall(r"(\w+): (.*)\n((?: .*\n)+)", MARKETS):
        market = header.split(";"), [name.strip() for name in names.split(";")]
        yield encoding, *market
        if "Libellé" in header:
            yield "mac_roman", *market


def tables(rng: random.Random) -> Iterator[tuple[str, str, str]]:
    """Give the group, the code page and the text of five tables for each market, then of books."""

    def prices(count: int) -> list[str]:
        return [f"{rng.uniform(5, 500):.2f}" for _ in range(count)]

    for encoding, (date, name, *bar, quantity, value), companies in markets():
        held, separator = rng.sample(companies, rng.randint(5, 15)), rng.choice(",;")
        one = rng.choice([company for company in companies if not company.isascii()])
        for group, header, rows in [
            ("local", [date, *held], [[day, *prices(len(held))] for day in DAYS]),
            ("local", [date, name, bar[-1]], [[d, n, *prices(1)] for n in held for d in DAYS]),
            ("local", [date, *bar], [[day, *prices(len(bar))] for day in DAYS]),
            ("local", [name, quantity, value], [[company, *prices(2)] for company in held]),
            ("one name", ["Date", "IBM", one], [[day, *prices(2)] for day in DAYS]),
        ]:
            text = "".join(separator.join(row) + "\r\n" for row in [header, *rows])
            if not text.isascii():
                yield group, encoding, text
    western = [name.strip() for name in WESTERN.split(";")]
    for name in western:
        for sign in "€£":
            held = [name, "IBM", *rng.sample(western, rng.randint(0, 3))]
            rows = [f"{company},{sign}{prices(1)[0]}" for company in held]
            yield "western", "cp1252", "\r\n".join(["Name,Value", *rows])


def main() -> None:
    rng = random.Random(2024)
    files = [table for _ in range(6) for table in tables(rng)]
    print(Counter(group for group, _, _ in files))
    for library, detect in LIBRARIES.items():
        for sample in (bytes, sample_of):
            right, start = Counter[str](), time.process_time()
            for group, encoding, text in files:
                content = text.encode(encoding)
                right[group] += (
                    content.decode(detect(sample(content)) or "ascii", "replace") == text
                )
            each = (time.process_time() - start) / len(files)
            print(f"{library}, {sample.__name__}: {dict(right)}, {1000 * each:.1f} ms a file")


if __name__ == "__main__":
    main()

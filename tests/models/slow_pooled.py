"""The features of `pooled` in docs/evidence/pooled.md, for long positions in log returns."""

from collections import defaultdict

import numpy as np

QUARTERS = dict(enumerate([0.12, 0.12, 0.12, 0.24, 0.08, 0.08, 0.08, 0.16], 1))
NEAR = {0: 1, -1: 0.25, 1: 0.25, -7: 0.25, 7: 0.25}


class Average:
    """Without a first value, it begins as a plain mean."""

    def __init__(self, gain, first=None):
        self.gain, self.value, self.count, self.plain = gain, first or 0.0, 0, first is None

    def add(self, value, count=None):
        self.count += 1
        gain = max(self.gain, 1 / (count or self.count)) if self.plain else self.gain
        self.value = (1 - gain) * self.value + gain * value


def log(ratio):
    return np.clip(np.log(ratio), -1.5, 1.5)


def slow_features(returns, dates, bars, activity, direction, reacted, due, ahead=1):
    """For each close that has a scale: its place, the base, the features by name, and an outlook.

    That is what the close knows of the `ahead` sessions after it.
    """
    recent, fast, slow, long, square = (Average(g) for g in (0.4, 0.14, 0.018, 0.001, 0.03))
    falls = {decay: Average(1 - decay, 0.0) for decay in (0.8, 0.9, 0.97)}
    usual = {name: Average(0.004) for name in ("size", "true", "day")}
    ranges = {"true": Average(0.14), "day": Average(0.4)}
    volume, habits, habit_counts = Average(0.03), np.zeros(7), np.zeros(7)
    weekdays, factors = defaultdict(lambda: Average(0.005)), np.ones(7)
    surprises, echoes = Average(0.001), Average(0.004)
    surprises.value = 1.0
    market, market_fall = Average(0.15, 1.0), Average(0.2, 0.0)
    news, of_falls, of_echoes, reactions = {}, [], [], []
    base, echo = None, 0.0

    def trend(decay):
        return np.clip(falls[decay].value / base * np.sqrt((1 + decay) / (1 - decay)), -4, 4)

    def echo_on(date):
        return sum(
            weight * nearness * news.get(date - 91 * quarter - off, 0)
            for quarter, weight in QUARTERS.items()
            for off, nearness in NEAR.items()
        )

    def slope(pairs, inertia, first):
        x, y = np.reshape(pairs, (-1, 2)).T
        return (inertia * first + x @ y) / (inertia + x @ x)

    for day, (move, date) in enumerate(zip(returns, dates, strict=True)):
        close, opening, high, low, shares = (field[day] for field in bars)
        weekday, share = date % 7, reacted[day]
        factor = factors[weekday]
        before = close / np.exp(move)
        spans, gap, busy = {}, 0.0, None
        if high > low:
            spans["day"] = np.log(high / low) / factor
            # It takes three closes to see that the returns are those of the prices.
            spans["true"] = np.log(max(high, before) / min(low, before)) / factor
            spans["true"] = spans["true" if day >= 2 else "day"]
            gap = abs(np.log(opening / before)) if opening > 0 else 0.0
        if shares > 0:
            surprise = np.log(shares) - volume.value - habits[weekday]
            volume.add(np.log(shares) - habits[weekday])
            if volume.count > 10:
                busy = np.clip(surprise, -2.5, 2.5)
                habit_counts[weekday] += 1
                habits[weekday] += busy / min(habit_counts[weekday] + 10, 200)

        size, cap, excess = abs(move) / factor, np.inf, 0.0
        if base:
            cap = (2 if share else 6) * base
            excess = max(size - 20 * base - cap, 0)
            large = min(max(0.6 * abs(move) / max(factor, 1), gap) / base, 8)
            if busy is None:
                news[date] = max(large - 1.8, 0)
            else:
                news[date] = 1.5 * max(large - 1, 0) * np.clip(busy - 0.5, 0, 1)
        if base and move:
            of_echoes.append((echo - echoes.value, min(size / base, 10) - surprises.value))
            echoes.add(echo, slow.count)
            if share:
                reactions.append((share, min(size / slow.value, 15) - (1 - share)))
            else:
                of_falls.append((trend(0.9), min(size / base, 6) - 1))
                surprises.add(min(abs(move) / base, 4), slow.count)
                weekdays[weekday].add(min(abs(move) / base, 4))
                if (seen := weekdays[weekday].count) >= 5:
                    ratio = weekdays[weekday].value / surprises.value
                    belief = (ratio - 1) ** 2 / (
                        (ratio - 1) ** 2 + 3 * min(ratio, 1) / min(seen, 400)
                    )
                    factors[weekday] = max(1 + belief * (ratio - 1), 0.2)
        size = min(size, cap)
        if move:
            for average in (recent, slow, long):
                average.add(size)
            fast.add(size + excess)
            square.add(size**2)
            for average in falls.values():
                average.add(-np.sign(move) * size)
        sizes = dict.fromkeys(ranges, size)
        if spans and usual["size"].count >= 10:
            for name, span in spans.items():
                worth = usual["size"].value / usual[name].value
                sizes[name] = min(span * worth, cap)
                spans[name] = sizes[name] / worth
        if spans and move:
            for name, value in (*spans.items(), ("size", size)):
                usual[name].add(value)
        if sizes["true"]:
            ranges["true"].add(sizes["true"] + excess, slow.count)
            ranges["day"].add(sizes["day"], slow.count)
        market.add(activity[day] / factors[weekday] if activity[day] > 0 else 1)
        market_fall.add(-np.nan_to_num(direction[day]))
        if day < 19:
            continue

        base = (fast.value + slow.value) / 2
        traded = {earlier % 7 for earlier in dates[day - 19 : day + 1]}
        sessions = [date + n for n in range(1, 7 * ahead + 1) if (date + n) % 7 in traded][:ahead]
        coming = sessions[0]
        echo = log(1 + echo_on(coming))
        count = total = 0.0
        for weight, reaction in reactions:
            count, total = (
                (1 - 0.05 * weight) * old + new for old, new in ((count, weight), (total, reaction))
            )
        strength = np.nan_to_num(due[day]) ** 0.25
        trust = np.clip(slope(of_echoes, 5, 0.3), 0, 2)
        features = {
            "constant": 1,
            "slow_size": log(slow.value / base),
            "long_size": log(long.value / base),
            "roughness": log(np.sqrt(square.value) / base / 1.35),
            "fall": trend(0.8),
            "short_trend": trend(0.8) ** 2,
            "long_trend": trend(0.97) ** 2,
            "leverage": np.clip(slope(of_falls, 150, 0) * trend(0.9), -1, 1),
            "true_range": log(ranges["true"].value / fast.value),
            "day_range": log((ranges["day"].value + base / 5) / (recent.value + base / 5)),
            "volume": (1 - share) * (busy or 0),
            "activity": log(market.value),
            "market_fall": market_fall.value,
            "market_loss": market_fall.value,
            "weekday": log(factors[coming % 7]),
            "echo": echo * trust if np.isnan(due[day]) else 0,
            "announcement": strength,
            "past_reactions": strength * log((total + 4 * 3.5) / (count + 4) / 3.5),
            "calm_before": strength * log(slow.value / base),
            "day_after": min(reacted[: day + 1] @ 0.5 ** np.arange(day, -1, -1), 1),
        }
        outlook = {
            "slow": slow.value,
            "long": long.value,
            "weekdays": factors[np.array(sessions) % 7],
            "echoes": trust * np.minimum([echo_on(d) for d in sessions], np.expm1(1.5)),
            "past_reactions": log((total + 4 * 3.5) / (count + 4) / 3.5),
        }
        yield day, base, features, outlook

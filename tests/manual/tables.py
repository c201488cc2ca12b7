"""Small made-up tables, under the names that the manual's examples use."""

import numpy as np
import pandas as pd

ROWS = 240


def draw_tables() -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(7)

    def pick(*levels):
        return random.choice(levels, ROWS)

    def uniform(low, high):
        return random.uniform(low, high, ROWS)

    def noise(scale=1.0):
        return random.normal(0, scale, ROWS)

    age, region, exposure, dose = uniform(18, 80), pick("East", "North", "South"), uniform(0.2, 1), uniform(1, 9)
    risk = 0.02 * (age - 50) + 0.5 * (region == "North")
    claims, event = random.poisson(2 * exposure * np.exp(risk)), (2 * risk + noise() > 0).astype(int)
    months, hour = random.exponential(20 * np.exp(-risk)), uniform(5, 23)
    people = {"age": age, "region": region}
    policies = {
        **people,
        "cover": pick("basic", "full"),
        "exposure": exposure,
        "claims": claims,
        "cost": random.gamma(3, 100 * np.exp(risk)),
        "lapsed": event,
    }
    customers = {
        **people,
        "tenure": uniform(0, 10),
        "plan": pick("basic", "plus", "family"),
        "churned": event,
        "months": months,
        "left": pick(0, 1, 1),
    }
    tables = {
        **dict.fromkeys(("policies", "renewals"), policies),
        "customers": customers,
        "patients": {**people, "visits": random.negative_binomial(2, 1 / (1 + np.exp(risk)))},
        "requests": {"load": dose, "retries": random.geometric(1 / (1 + dose)) - 1},
        "flights": {
            "origin": region,
            "carrier": pick(*"ABCDEF"),
            "hour": hour,
            "day": uniform(1, 365),
            "late": (np.sin(hour / 4) + noise() > 0).astype(int),
        },
    }
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}

"""Ten vectorized models of 8 to 50 inputs. Five tune the constants, and five are held out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import sobol_dask as sd


@dataclass(frozen=True)
class Case:
    model: Callable
    inputs: dict
    kind: str


def numbered(count, distribution):
    return {f"x{i}": distribution for i in range(count)}


def columns(inputs):
    return np.array(list(inputs.values()), dtype=float)


def noise(seed, count):
    """Standard normal numbers (run, count) that depend on each run's seed alone."""
    bits = (seed.astype(np.uint64)[:, None] << np.uint64(20)) + np.arange(count, dtype=np.uint64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15):
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(factor)
    return special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


def cascade(times=40, **x):
    """Eight saturating steps, the last of which represses the first."""
    gain, half, decay = columns(x)[:24].reshape(3, 8, -1)
    level, path, steps = np.zeros_like(gain), [], max(times, 120)
    for _ in range(steps):
        source = np.vstack([1 / (1 + (level[-1] / 0.6) ** 2), level[:-1]])
        level = level + 24 / steps * (gain * source / (half + source) - 0.7 * decay * level)
        path.append(level[-1])
    return np.array(path[:: steps // times]).T


def plumes(**x):
    """Twenty sources on a line, each with a strength and a width."""
    strength, width = columns(x).reshape(2, 20, -1, 1)
    distance = np.linspace(0, 1, 60) - np.linspace(0.02, 0.98, 20)[:, None, None]
    size = 0.85 ** (np.arange(20) * 7 % 20)[:, None, None]
    return np.sum(size * strength * np.exp(-((distance / (0.12 * width)) ** 2)), axis=0)


def reservoir(**x):
    """The release from a reservoir that spills when full and is rationed when low."""
    base, storm, when, length, demand, top, low, cut, start, loss = columns(x)
    stored, path = 4 * start, []
    for day in range(60):
        inflow = 0.3 * base + 2 * storm * np.maximum(1 - np.abs(day - 25 * when) / (8 * length), 0)
        taken = 0.5 * demand * np.clip(stored / (2 * low), 0.3 * cut, 1)
        stored = np.maximum(stored * (1 - 0.01 * loss) + inflow - taken, 0)
        spill = np.maximum(stored - 8 * top, 0)
        stored = stored - spill
        path.append(taken + spill)
    return np.array(path).T


def thermostat(seed, **x):
    """A room under on-off control, in gusty weather."""
    power, leak, mass, target, band, outside, start = columns(x)
    room, on, path, gusts = 15 * start, np.ones_like(start), [], noise(seed, 40)
    for step in range(40):
        error = room - (17 + 3 * target)
        on = np.where(np.abs(error) > band, error < 0, on)
        room = room + (1.6 * power * on - 0.05 * leak * (room - 5 * outside)) / mass
        path.append(room + 0.3 * gusts[:, step])
    return np.array(path).T


def growth(**x):
    """Compound growth at twelve uncertain rates, which has a log-normal tail."""
    rates = 0.55 * 0.8 ** np.arange(12)[:, None, None] * columns(x)[..., None]
    shapes = np.linspace(0, 1, 30) ** (0.3 * np.arange(1, 13))[:, None, None]
    return np.exp(np.sum(rates * shapes, axis=0))


def drug(**x):
    """The concentration in the blood after a dose, with five tissues and saturating clearance."""
    x = columns(x)
    flow, volume, binding = x[:15].reshape(3, 5, -1)
    flow = flow * np.array([0.8, 0.5, 0.3, 0.15, 0.05])[:, None]
    absorption, gut, blood_volume, most, half = x[15:]
    blood, tissues, path = 0 * gut, 0 * flow, []
    for _ in range(150):
        free = blood / blood_volume
        exchange = flow * (free - tissues / (volume * binding))
        cleared, absorbed = 0.3 * most * free / (0.4 * half + free), 0.9 * absorption * gut
        gut, tissues = gut - 0.08 * absorbed, tissues + 0.08 * exchange
        blood = blood + 0.08 * (absorbed - cleared - exchange.sum(axis=0))
        path.append(blood / blood_volume)
    return np.array(path[::3]).T


def aquifer(**x):
    """The head under uniform recharge, in soil whose log-conductivity has fifty modes."""
    place, mode = (np.arange(64) + 0.5) / 64, np.arange(1, 51)[:, None]
    resistance = np.exp(-columns(x).T @ (0.6 / mode * np.cos(np.pi * mode * place)))
    divide = (resistance @ place / resistance.sum(axis=1))[:, None]
    return np.cumsum(resistance * (divide - place), axis=1)[:, :-1] / 64


def crop(**x):
    """Biomass, whose growth is limited by the scarcest of light, water and nitrogen."""
    light, shade, rain, wilt, roots, soil, feed, need, base, peak, ripe, seed = columns(x)
    mass, water, nitrogen, warmth, path = 0.05 * seed, soil.copy(), feed.copy(), 0 * seed, []
    for day in range(50):
        degrees = np.maximum(12 + 10 * peak * np.sin(day / 16) - 9 * base, 0)
        warmth = warmth + degrees
        limit = np.minimum(np.minimum(water * roots / (0.6 * wilt), nitrogen / (0.4 * need)), 1)
        gain = 0.012 * degrees * light * (1 - np.exp(-2 * shade * mass)) * limit
        gain = gain * np.clip(3 - warmth / (130 * ripe), 0, 1)
        water = np.clip(water + 0.012 * rain - 0.4 * gain, 0, soil)
        mass, nitrogen = mass + gain, np.maximum(nitrogen - 0.3 * need * gain, 0)
        path.append(mass)
    return np.array(path).T


def fishery(seed, **x):
    """The catch of a fishery that closes below a limit, with random recruitment."""
    rate, capacity, effort, limit, start, creep, bycatch, price = columns(x)
    stock, path, luck = 0.7 * start, [], noise(seed, 30)
    for year in range(30):
        catch = 0.13 * effort * (1 + 0.02 * creep * year) * stock * (stock > 0.3 * limit)
        born = 0.35 * rate * stock * (1 - stock / capacity) * np.exp(0.2 * luck[:, year])
        stock = stock + born - catch * (1 + 0.1 * bycatch)
        path.append(catch * price**0.3)
    return np.array(path).T


def flood(**x):
    """One number: the damage in five districts, a power of the depth times what is at stake."""
    rain, defence, value = columns(x).reshape(3, 5, -1)
    share = 0.6 ** np.arange(5)[:, None]
    return np.sum(share * value * (np.cumsum(rain, axis=0) ** 0.8 * rain**0.5 / defence) ** 1.5, 0)


NEAR, WIDE = stats.uniform(0.7, 0.6), stats.uniform(0.5, 1)

TUNING = {
    "cascade": Case(cascade, numbered(24, NEAR), "smooth"),
    "plumes": Case(plumes, numbered(40, NEAR), "smooth"),
    "reservoir": Case(reservoir, numbered(10, WIDE), "kinked"),
    "thermostat": Case(thermostat, numbered(7, NEAR) | {"seed": sd.Seed()}, "jumps, noise"),
    "growth": Case(growth, numbered(12, stats.norm()), "heavy tail"),
}
HELD_OUT = {
    "drug": Case(drug, numbered(20, stats.lognorm(0.25)), "smooth"),
    "aquifer": Case(aquifer, numbered(50, stats.norm()), "smooth"),
    "crop": Case(crop, numbered(12, NEAR), "kinked"),
    "fishery": Case(fishery, numbered(8, NEAR) | {"seed": sd.Seed()}, "jumps, noise"),
    "flood": Case(flood, numbered(15, stats.lognorm(0.35)), "heavy tail"),
}

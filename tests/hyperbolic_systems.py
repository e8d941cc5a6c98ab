"""Users' systems. Tests share them, since each function takes a moment to compile."""

import numpy as np

import fvkit as fv

G = 9.81


def water_flux(h, qx, qy, nx, ny):
    normal, pressure = (qx * nx + qy * ny) / h, G * h * h / 2
    return h * normal, qx * normal + pressure * nx, qy * normal + pressure * ny


def water_speeds(h, qx, qy, nx, ny):
    normal, c = (qx * nx + qy * ny) / h, np.sqrt(G * h)
    return normal - c, normal + c


def water(mesh, depth, **options):
    options = {"speeds": water_speeds, "vector": ("qx", "qy"), "boundary": fv.Wall()} | options
    return fv.HyperbolicSystem(mesh, water_flux, {"h": depth, "qx": 0, "qy": 0}, **options)


def gas(mesh, rho, u, v, p, **options):
    initial = {"rho": rho, "u": u, "v": v, "p": p}
    return fv.HyperbolicSystem(mesh, fv.laws.euler(), initial, **options)


def wave_flux(a, b):
    return b, a


def waves(mesh, a, b=0, **options):
    return fv.HyperbolicSystem(mesh, wave_flux, {"a": a, "b": b}, **options)

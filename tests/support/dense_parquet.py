"""A dense solver of the parquet equations, in the textbook's four channels and sign convention.

It shares nothing with the library but the definition of the periodic box: frequencies add modulo its width, each
propagator in a loop carries the tail weight, and sums over G alone run over a box that is 16 times wider.
"""

import numpy as np

WIDE = 16


def tail_weights(size):
    return 1 + (np.sqrt(12) - 3) * (np.arange(1 - size, size, 2) / size) ** 2


class DenseParquet:
    # With -1, the triplet's sum is that of I(ν, x) F(x, ν') with the singlet's factor, which is wrong.
    triplet_sign = 1

    def __init__(self, U, level, beta, bath, bits):
        self.U, self.level, self.beta, self.size = U, level, beta, 2 ** (bits + 1)
        self.half_steps = 2 * np.arange(self.size) - self.size + 1
        self.nu = self.half_steps * np.pi / beta
        self.weights, self.wide_weights = tail_weights(self.size), tail_weights(WIDE * self.size)
        self.wide_nu = np.arange(1 - WIDE * self.size, WIDE * self.size, 2) * np.pi / beta
        self.hybridisation = 0 if bath is None else bath(1j * self.wide_nu)
        self.inside = np.abs(self.wide_nu) < self.size * np.pi / beta
        # ω, ν and ν' in units of πT.
        self.variables = np.ix_(self.half_steps - 1, self.half_steps, self.half_steps)

    def at(self, values, *frequencies):
        return values[tuple((own + self.size) // 2 % self.size for own in frequencies)]

    def start(self, hartree):
        return hartree + 0j * self.nu, {name: np.zeros((self.size,) * 3) for name in "dmst"}

    def wide_green(self, sigma):
        continued = sigma[-1].real + 1j * sigma[-1].imag * self.nu[-1] / self.wide_nu
        continued[self.inside] = sigma
        return 1 / (1j * self.wide_nu - self.level - self.hybridisation - continued)

    def green(self, sigma):
        return self.wide_green(sigma)[self.inside]

    def occupation(self, sigma):
        return 0.5 + (self.wide_weights**2 * self.wide_green(sigma).real).sum() / self.beta

    def wide_lines(self, sigma):
        """G(ν), and G(ν + ω) and G(ω - ν) with ω along the first axis."""
        line = self.wide_weights * self.wide_green(sigma)
        shifts = np.arange(len(line)) - len(line) // 2
        return line, np.array([np.roll(line, -s) for s in shifts]), np.array([np.roll(line[::-1], s) for s in shifts])

    def irreducible(self, phi):
        w, n, m = self.variables
        a, b, x, y = (m - n, n, n + w), (w + n + m, n, m), (w - n - m, n, m), (m - n, n, w - m)
        da, ma, sb, tb = (self.at(phi[name], *where) for name, where in zip("dmst", (a, a, b, b)))
        dx, dy, mx, my = (self.at(phi[name], *where) for name, where in zip("ddmm", (x, y, x, y)))
        return {
            "d": self.U - da / 2 - 3 * ma / 2 + sb / 2 + 3 * tb / 2,
            "m": -self.U - da / 2 + ma / 2 - sb / 2 + tb / 2,
            "s": 2 * self.U + (dx + dy) / 2 - 3 * (mx + my) / 2,
            "t": (dx - dy) / 2 + (mx - my) / 2,
        }

    def full(self, phi):
        return {name: own + phi[name] for name, own in self.irreducible(phi).items()}

    def bubbles(self, sigma):
        line, (w, n) = self.weights * self.green(sigma), (own[..., 0] for own in self.variables[:2])
        particle_hole, pair = (line * self.at(line, other) / self.beta for other in (n + w, w - n))
        return {"d": particle_hole, "m": particle_hole, "s": pair, "t": pair}

    def step(self, sigma, phi):
        bubbles, full, (w, n, m) = self.bubbles(sigma), self.full(phi), self.variables
        # A pair leaves I with ω - x on the line on which it enters F, so there the sum is of I(ν, x) F(ω - x, ν').
        behind = {name: own if name in "dm" else -0.5 * self.at(own, w, w - n, m) for name, own in full.items()}
        behind["t"] *= self.triplet_sign
        phi = {name: (own * bubbles[name][:, None]) @ behind[name] for name, own in self.irreducible(phi).items()}
        phi = {name: (own + own.swapaxes(1, 2)) / 2 for name, own in phi.items()}
        full, green, (w, n, _) = self.full(phi), self.green(sigma), self.variables
        closed = (((full["d"] - full["m"]) / 2 - self.U) * bubbles["d"][:, None]).sum(axis=2)
        loops = (closed * self.at(self.weights * green, (n + w)[..., 0])).sum(axis=0) / self.beta
        line, shifted, _ = self.wide_lines(sigma)
        bare_loops = self.U * (shifted @ line @ shifted)[self.inside] / self.beta**2
        return self.U * (self.occupation(sigma) - bare_loops - loops), phi

    def susceptibility(self, sigma, phi, name):
        bubble, full = self.bubbles(sigma)[name], self.full(phi)[name]
        vertex_part = np.einsum("wa,wab,wb->w", bubble, full, bubble)
        line, shifted, reflected = self.wide_lines(sigma)
        bare = ((reflected if name == "s" else -shifted) @ line)[self.inside] / self.beta
        return bare - vertex_part / (2 if name == "s" else 1)

    def in_project_convention(self, values):
        """The library's channels t and p have all three frequencies reversed."""
        w, n, m = self.variables
        return self.at(values, -w, -n, -m)

    def central(self, values):
        return values[(slice(self.size // 4, 3 * self.size // 4),) * values.ndim]

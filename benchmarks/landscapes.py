"""Generated landscapes as a lidar or a photogrammetric DSM sees them, with the class of every point.

Each seed draws its own relief, earthworks, buildings, vegetation, sensor and faults. Lengths are in metres.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from surfrec.cameras.bare_earth.ground_features import ABOVE, BELOW, GROUND

LOWEST_OBJECT = 0.25  # what stands less than this above the ground counts as ground


class Survey(NamedTuple):
    """`points` is (count, 3), and `terrain` is the true ground beneath each."""

    points: np.ndarray
    classes: np.ndarray
    terrain: np.ndarray


def surveyed_landscape(seed, count=None, spacing=None, is_dsm=None):
    """Return about `count` points, `spacing` apart."""
    rng = np.random.default_rng([36, seed])
    is_dsm = rng.random() < 0.33 if is_dsm is None else is_dsm
    spacing = spacing or max(log_uniform(rng, 0.1 if is_dsm else 0.4, 4.0), 0.5 if is_dsm else 0.4)
    side = spacing * (count or log_uniform(rng, 8e3, 5e4)) ** 0.5
    land = Landscape(rng, side, max(spacing / 2, 0.35))
    return land.seen_by_camera(spacing) if is_dsm else land.seen_by_lidar(spacing)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def ramp(values):
    return np.clip(values, 0, 1)


class Landscape:
    """Rasters of the `terrain`, of the top of what is `built`, and of the `canopy`'s height above the terrain."""

    def __init__(self, rng, side, cell):
        self.rng, self.side, self.cell, self.hectares = rng, side, cell, side**2 / 1e4
        self.size = fft.next_fast_len(int(side / cell) + 2)
        self.x, self.y = np.indices((self.size,) * 2, np.float32) * cell
        self.is_town = rng.random() < 0.55
        self.terrain = self.relief()
        self.built, self.canopy = np.full(self.x.shape, -np.inf), np.zeros(self.x.shape)
        self.is_void = np.zeros(self.x.shape, bool)
        for add, chance, most in (
            (self.add_terraces, 0.3, 1),
            (self.add_cliffs, 0.45, 3),
            (self.add_road, 0.6, 3),
            (self.add_platform, 0.5, 2 + 2 * self.hectares**0.5),
            (self.add_heap, 0.35, 3 + 4 * self.hectares**0.5),
            (self.add_rough_ground, 0.5, 2),
            (self.add_bank_or_ditch, 0.5, 4),
            (self.add_crossing, 0.35, 2),
            (self.add_void, 0.35, 3),
        ):
            for _ in range(int(rng.uniform(1, most + 1)) if rng.random() < chance else 0):
                add()
        if self.is_town and rng.random() < 0.6:
            self.add_plots()
        self.add_buildings()
        self.add_vegetation()

    def noise(self, length, smoothness=1.5):
        """Return a Matérn field of unit variance."""
        down, across = fft.fftfreq(self.size, self.cell), fft.rfftfreq(self.size, self.cell)
        amplitude = (1 + (2 * np.pi * length) ** 2 * (down[:, None] ** 2 + across**2)) ** (-(smoothness + 1) / 2)
        field = fft.irfft2(amplitude * fft.rfft2(self.rng.standard_normal(self.x.shape)), self.x.shape)
        return (field - field.mean()) / field.std()

    def slope_of(self, raster):
        return np.hypot(*np.gradient(raster, self.cell))

    def axes(self, reach=np.inf, centre=None, angle=None):
        """Return a window round a random place, and its cells' distances along and across a random direction."""
        centre = self.rng.uniform(0, self.side, 2) if centre is None else centre
        angle = self.rng.uniform(0, 2 * np.pi) if angle is None else angle
        ends = np.clip([(centre - reach) / self.cell, (centre + reach) / self.cell + 2], 0, self.size).astype(int)
        window = np.s_[ends[0, 0] : ends[1, 0], ends[0, 1] : ends[1, 1]]
        x, y = self.x[window] - centre[0], self.y[window] - centre[1]
        return window, x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)

    def winding_line(self):
        _, along, across = self.axes()
        length = self.rng.uniform(20, 120)
        return along, across + self.rng.uniform(0, 0.5) * length * np.sin(along / length)

    def relief(self):
        rng = self.rng
        slope = log_uniform(rng, 0.01, 0.3) if rng.random() < 0.6 else rng.uniform(0.15, 0.7)
        hills = self.noise(log_uniform(rng, 15, 150), rng.uniform(1.3, 2.5))
        hills = rng.choice([-1, 1]) * np.abs(hills) if rng.random() < 0.3 else hills  # ridges or ravines
        hills = hills / self.slope_of(hills).mean() * rng.uniform(0.2, 1) + self.axes()[1] * rng.uniform(0, 0.8)
        if rng.random() < 0.4:  # a plain at the foot of a slope, or a plateau above one
            hills = rng.choice([-1, 1]) * 3 * np.logaddexp(0, (hills - np.quantile(hills, rng.uniform(0.2, 0.7))) / 3)
        bumps = log_uniform(rng, 0.01, 0.1) + slope * rng.uniform(0, 0.4)
        return slope * hills + bumps * self.noise(log_uniform(rng, 1, 4), 1) * np.exp(0.4 * self.noise(30))

    def add_terraces(self):
        height, riser = self.rng.uniform(1, 5), self.rng.uniform(0.05, 0.4)
        levels = ndimage.gaussian_filter(self.terrain, 3 / self.cell, mode="nearest") / height
        stepped = np.floor(levels) + ramp((levels % 1 - 0.5) / riser + 0.5)
        self.terrain += height * (stepped - levels) * ramp(self.noise(50) + 0.7)

    def add_cliffs(self):
        """Add the benches of a quarry, or an escarpment."""
        rng = self.rng
        field = self.noise(log_uniform(rng, 25, 150), rng.uniform(1.5, 3))
        inward = (field - rng.uniform(-1, 1)) / self.slope_of(field).mean()
        height, slope = log_uniform(rng, 1.5, 8 if self.is_town else 25), log_uniform(rng, 0.7, 8)
        bench, sign = height / slope + rng.uniform(5, 40), rng.choice([-1, 1])
        fading = ramp(0.5 * self.noise(60, 3) + 0.8) if rng.random() < 0.6 else 1
        inward += rng.uniform(0, 1.5) * self.noise(3)
        berm = rng.uniform(0.5, 2) * (rng.random() < 0.3)
        for number in range(rng.integers(1, 4)):
            self.terrain += sign * fading * height * ramp((inward - number * bench) * slope / height)
            from_brink = np.abs(inward - number * bench - (height / slope + 2 if sign > 0 else -2))
            self.terrain += fading * (berm - 0.7 * from_brink).clip(0)

    def add_road(self):
        """Cut and fill a level bed across the slope."""
        across, slope = np.abs(self.winding_line()[1]), log_uniform(self.rng, 0.6, 4)
        beyond = (across - self.rng.uniform(2, 8)).clip(0)
        nearest = ndimage.distance_transform_edt(across > max(self.cell, across.min()), return_indices=True)[1]
        bed = ndimage.gaussian_filter(self.terrain, 8 / self.cell, mode="nearest")[tuple(nearest)]
        bed = ndimage.uniform_filter(bed, 3, mode="nearest")
        self.terrain += ramp(2 - beyond / 8) * (
            self.terrain.clip(bed - slope * beyond, bed + slope * beyond) - self.terrain
        )

    def add_platform(self):
        """Add a sunken yard, a ramp between retaining walls, or a terrace that is level with the ground at one end."""
        rng = self.rng
        length, width = rng.uniform(8, 50), rng.uniform(2.5, 25)
        window, along, across = self.axes(length + width)
        inside = ramp(np.minimum(length - np.abs(along), width - np.abs(across)) / log_uniform(rng, 0.3, 4))
        rise = ramp((along + length) / (length * rng.uniform(0.5, 2)))
        height = min(rng.uniform(0.7, 6), 0.25 * length)
        self.terrain[window] += inside * height * [rise, -rise, -1][rng.integers(3)]

    def add_heap(self):
        radius = log_uniform(self.rng, 3, 20)
        window, along, across = self.axes(3 * radius)
        inward = (radius - np.hypot(along / self.rng.uniform(1, 3), across)).clip(0, radius * self.rng.uniform(0.4, 1))
        self.terrain[window] += self.rng.choice([-1, 1, 1]) * self.rng.uniform(0.3, 0.75) * inward

    def add_rough_ground(self):
        """Add a patch of spoil, scree, dunes or outcrops, none much steeper than loose rock lies."""
        rng = self.rng
        mounds = self.noise(log_uniform(rng, 1.5, 8), rng.uniform(1, 2.5))
        mounds = [mounds, np.abs(mounds), -np.abs(mounds), mounds.clip(0.5)][rng.integers(4)]
        mounds = (mounds - mounds.mean()) / np.quantile(self.slope_of(mounds), 0.95) * log_uniform(rng, 0.3, 1.3)
        is_steep = ndimage.gaussian_filter(self.slope_of(self.terrain), 3 / self.cell) > 0.5
        where = ramp(2 * (self.noise(log_uniform(rng, 10, 60)) - rng.uniform(-0.3, 1.3)))
        self.terrain += mounds * np.maximum(where, ndimage.uniform_filter(1.0 * is_steep, 5) * rng.integers(2))

    def add_bank_or_ditch(self):
        height, slope = log_uniform(self.rng, 0.5, 9), self.rng.uniform(0.4, 1.1)
        beyond = (np.abs(self.winding_line()[1]) - log_uniform(self.rng, 0.5, 10)).clip(0)
        self.terrain += self.rng.choice([-1, 1]) * (height - slope * beyond).clip(0)

    def add_crossing(self):
        """Add a bridge: over a cutting or a river, or between the ends of two embankments."""
        rng = self.rng
        _, along, across = self.axes(centre=rng.uniform(0.15, 0.85, 2) * self.side)
        height, span, width = rng.uniform(3, 9), log_uniform(rng, 4, 35), log_uniform(rng, 1.5, 12)
        in_gap = ramp((span - np.abs(along + rng.uniform(-0.5, 0.5) * across)) / log_uniform(rng, 0.4, 10) + 1)
        if rng.random() < 0.5:
            deck = self.terrain.copy()
            self.terrain -= height * in_gap
            self.is_void |= (in_gap == 1) & (np.abs(across) > width) & (rng.random() < 0.25)
        else:
            crest = height * ramp(1.2 - np.abs(along) / rng.uniform(80, 400))
            deck = self.terrain + crest
            self.terrain += (crest - log_uniform(rng, 0.5, 3) * (np.abs(across) - width).clip(0)).clip(0) * (1 - in_gap)
        self.built = np.where((np.abs(across) < width) & (in_gap > 0), np.maximum(deck, self.built), self.built)

    def add_void(self):
        """Water returns nothing, and neither does a gap between strips."""
        if self.rng.random() < 0.5:
            self.is_void |= np.abs(self.winding_line()[1]) < log_uniform(self.rng, 2, 0.08 * self.side + 2)
        else:
            self.is_void |= self.noise(log_uniform(self.rng, 8, 40)) > self.rng.uniform(1, 2)

    def add_plots(self):
        """Level gardens and yards into the slope, behind retaining walls."""
        rng = self.rng
        street, size = rng.uniform(0, np.pi), log_uniform(rng, 4, 15)
        for _ in range(int(rng.uniform(0.1, 0.7) * self.side**2 / (6 * size**2))):
            length, width = size * rng.uniform(1, 2.5), size * rng.uniform(0.4, 1.3)
            window, along, across = self.axes(length + width, angle=street + rng.normal(0, 0.2))
            inside = ramp(np.minimum(length - np.abs(along), width - np.abs(across)) / log_uniform(rng, 0.3, 3))
            if inside.any():
                level = np.quantile(self.terrain[window][inside > 0], rng.uniform(0.2, 0.8))
                self.terrain[window] += inside * (level - self.terrain[window]).clip(-4, 4)

    def add_buildings(self):
        rng = self.rng
        cover = rng.uniform(0.08, 0.55) if self.is_town else rng.uniform(-0.03, 0.05)
        usual, street, area = log_uniform(rng, 4, 16), rng.uniform(0, np.pi), 0.0
        while area < cover * self.side**2:
            width = min(usual * np.exp(rng.normal(0, 0.55)), 45, 0.2 * self.side)
            area += self.add_building(width, street + rng.normal(0, 0.2))
        for _ in range(
            int(self.hectares * (rng.uniform(0, 40) if self.is_town else log_uniform(rng, 0.3, 8)) + rng.random())
        ):
            sizes = [(2.2, 0.9, 1.5), (2.2, 0.9, 1.2), (6, 1.3, 3), (3, 2, 2.5), (15, 0.3, 1.5)][rng.integers(5)]
            length, width, height = sizes * rng.uniform(0.7, 1.3, 3)  # cars, lorries, sheds and walls
            window, along, across = self.axes(length + width)
            inside = (np.abs(along) < length) & (np.abs(across) < width)
            self.built[window] = np.maximum(
                self.built[window], np.where(inside, self.terrain[window] + height, -np.inf)
            )

        for _ in range(int(rng.uniform(0, 8) * self.hectares**0.5 + 1) if rng.random() < 0.4 else 0):
            self.add_stack()

    def add_stack(self):
        """Add rows of pipes, pallets, bales or containers."""
        rng = self.rng
        length, width, height = log_uniform(rng, 2, 16), log_uniform(rng, 1, 4), log_uniform(rng, 0.7, 3)
        window, along, across = self.axes(length + width)
        top = self.terrain[window] + height * (1 - rng.uniform(0, 0.4) * np.abs(np.sin(2 * along / height)))
        inside = (np.abs(along) < length) & (np.abs(across) < width)
        self.built[window] = np.maximum(self.built[window], np.where(inside, top, -np.inf))

    def add_building(self, width, angle):
        """Add one of several wings, each with its own roof, and return its area. Widths are half widths."""
        rng, area = self.rng, 0.0
        centre, storeys = rng.uniform(0, self.side, 2), log_uniform(rng, 3, 10 + width)
        for wing in range(rng.integers(1, 5)):
            length, own_width = width * rng.uniform(1, 2.5), width * rng.uniform(0.4, 1)
            place = (centre + (wing > 0) * rng.uniform(-1.5, 1.5, 2) * width).clip(0, self.side)
            window, along, across = self.axes(length + own_width, place, angle + wing * np.pi / 2)
            inward = np.minimum(length - np.abs(along), own_width - np.abs(across))
            has_yard = own_width > 12 and rng.random() < 0.4
            inside = (inward > 0) & (inward < (rng.uniform(6, 0.7 * own_width) if has_yard else np.inf))
            if not inside.any():
                continue
            ground = self.terrain[window][inside]
            eaves = max(
                np.median(ground) + max(storeys * rng.uniform(0.4, 1.3), 2.3), ground.max() + rng.uniform(-0.5, 2)
            )
            ridge = [0 * inward, inward, own_width - np.abs(across), np.abs(across % 8 - 4)][rng.integers(4)]
            roof = eaves + min(rng.uniform(0.1, 1), 7 / own_width) * ridge
            self.built[window] = np.maximum(self.built[window], np.where(inside, roof, -np.inf))
            area += np.count_nonzero(inside) * self.cell**2
        return area

    def add_vegetation(self):
        rng = self.rng
        lushness = log_uniform(rng, 0.01, 0.3) if rng.random() < 0.25 else 1  # some land is nearly bare
        is_wood = self.noise(log_uniform(rng, 8, 60)) + rng.uniform(0, 3) * self.slope_of(self.terrain).clip(0, 1)
        is_wood = is_wood > np.quantile(
            is_wood, 1 - rng.uniform(0, 0.4 if self.is_town else 0.95) * (rng.random() < 0.7)
        )
        for radius, height, per_hectare in ((4, rng.uniform(6, 28), 300), (1.5, rng.uniform(0.8, 3.5), 600)):
            chance = (
                per_hectare * self.cell**2 / 1e4 * (is_wood * log_uniform(rng, 0.1, 1) + log_uniform(rng, 0.002, 0.1))
            )
            chance = lushness * chance
            for size in (0.6, 1.0, 1.4):
                if (is_stem := rng.random(self.x.shape) < chance / 3).any():
                    distance = ndimage.distance_transform_edt(~is_stem) * self.cell / (size * radius)
                    self.canopy = np.maximum(self.canopy, (distance < 1) * size * height * (1 - 0.5 * distance**2))
        lumps = rng.uniform(0.3, 1) * self.noise(log_uniform(rng, 0.7, 2), 1)
        for _ in range(int(rng.uniform(0, 2 + self.hectares)) if rng.random() < 0.6 else 0):  # large trees on their own
            window, along, across = self.axes(2 * (radius := rng.uniform(4, 13)))
            distance = np.hypot(along, across * rng.uniform(1, 1.5)) / radius + 0.15 * lumps[window]
            crown = radius * rng.uniform(0.8, 2.2) * (1 - rng.uniform(0.4, 0.9) * distance**2) + lumps[window]
            self.canopy[window] = np.maximum(self.canopy[window], (distance < 1) * crown)
        if rng.random() < 0.3 * lushness:  # scrub, or a standing crop
            is_scrub = self.noise(log_uniform(rng, 3, 20)) > rng.uniform(0.5, 2)
            self.canopy = np.maximum(self.canopy, is_scrub * rng.uniform(0.6, 2.5) * np.exp(0.3 * self.noise(1, 0.5)))

    def read(self, raster, places, order=0):
        return ndimage.map_coordinates(raster, places.T / self.cell, order=order, mode="nearest")

    def seen_by_lidar(self, spacing):
        rng = self.rng
        places = self.scan_pattern(spacing)
        terrain, built, canopy = (
            self.read(self.terrain, places, 1),
            self.read(self.built, places),
            self.read(self.canopy, places),
        )
        count = len(terrain)
        beside = self.read(self.built, places + rng.normal(0, rng.uniform(0, 0.5), (count, 2)))
        top = np.maximum(terrain, built)
        on_wall = np.where(beside > top + 2, top + rng.random(count) * (beside - top).clip(0), top)
        openness = log_uniform(rng, 0.05, 0.7) * np.exp(rng.uniform(0, 1) * self.read(self.noise(10), places))
        leaves = terrain + canopy * rng.random(count) ** log_uniform(rng, 0.2, 1.2)
        z = np.where((rng.random(count) < openness) | (built > terrain), on_wall, np.maximum(leaves, on_wall))
        if rng.random() < 0.5:  # first returns too
            has_first = (terrain + canopy > z + 2) & (rng.random(count) < rng.uniform(0.2, 1))
            places, z = np.vstack([places, places[has_first]]), np.append(z, (terrain + 0.95 * canopy)[has_first])
            terrain = np.append(terrain, terrain[has_first])
        classes = np.where(z > terrain + LOWEST_OBJECT, ABOVE, GROUND)
        z = z + log_uniform(rng, 0.015, 0.12) * rng.standard_normal(len(z))
        z += (
            rng.uniform(-0.2, 0.2) * (rng.random(len(z)) < 0.5) * (places[:, 0] > rng.uniform(0, 3) * self.side)
        )  # strips
        places = places + rng.normal(0, log_uniform(rng, 0.03, 0.35), places.shape)
        return self.with_faults(places, z, classes, terrain)

    def scan_pattern(self, spacing):
        rng, strips = self.rng, []
        for _ in range(passes := rng.integers(1, 3)):
            stretch, step, angle = log_uniform(rng, 1, 2), spacing * passes**0.5, rng.uniform(0, np.pi)
            steps = (np.arange(-0.75 * self.side, 0.75 * self.side, step * each) for each in (stretch, 1 / stretch))
            places = np.reshape(np.meshgrid(*steps), (2, -1)).T
            places += rng.normal(0, step * rng.uniform(0.02, 0.4), places.shape)
            strips.append(places @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] + self.side / 2)
        places = np.vstack(strips)
        return places[((places > 0) & (places < self.side)).all(axis=1)]

    def seen_by_camera(self, spacing):
        """A DSM from photographs sees through no leaves, rounds every edge, and has correlated errors."""
        rng = self.rng
        places = np.reshape(np.meshgrid(*[np.arange(0, self.side, spacing)] * 2), (2, -1)).T
        if spacing == 0.5 or rng.random() < 0.5:  # the lowest of many finer cells lies anywhere in its own
            places = places + spacing * rng.beta(*[log_uniform(rng, 0.2, 1)] * 2, places.shape)
        if rng.random() < 0.4:  # a closed wood, to one side or in patches
            edge = self.noise(log_uniform(rng, 10, 80)) + rng.uniform(0, 8) * self.axes()[1] / self.side
            crowns = np.exp(0.25 * self.noise(15)) + rng.uniform(0.03, 0.15) * self.noise(log_uniform(rng, 1, 3))
            is_wood = edge > np.quantile(edge, rng.uniform(0.4, 0.9))
            self.canopy = np.maximum(self.canopy, is_wood * rng.uniform(4, 22) * crowns)
        standing = np.maximum(self.canopy, self.built - self.terrain)
        standing = ndimage.gaussian_filter(standing, rng.uniform(0, 0.6) * spacing / self.cell)
        error = log_uniform(rng, 0.01, 0.1) * spacing**0.5 * self.noise(spacing, 0.5)
        terrain, standing, error = (self.read(each, places, 1) for each in (self.terrain, standing, error))
        if rng.random() < 0.6:  # matching fails in crowns, and on the ground that they hide
            is_near_tree = ndimage.maximum_filter(self.canopy > 3, 1 + int(rng.uniform(0, 6) / self.cell))
            self.is_void |= is_near_tree & (self.noise(log_uniform(rng, 1.5, 8), 0.7) > rng.uniform(-1.8, 1))
        classes = np.where(standing > LOWEST_OBJECT, ABOVE, GROUND)
        return self.with_faults(places, terrain + standing + error, classes, terrain)

    def with_faults(self, places, z, classes, terrain):
        """Add returns from below the ground, alone and in clusters, and birds. Cut out the voids."""
        rng, count = self.rng, len(z)
        depth = (rng.random(count) < log_uniform(rng, 1e-5, 5e-3)) * np.exp(rng.uniform(0.3, 3.7, count))
        for _ in range(rng.integers(1, 4) if rng.random() < 0.25 else 0):
            is_near = np.hypot(*(places - rng.uniform(0, self.side, 2)).T) < log_uniform(rng, 2, 15)
            is_echo = is_near & (rng.random(count) < rng.uniform(0.1, 0.7))
            depth[is_echo] = log_uniform(rng, 3, 35) * rng.normal(1, log_uniform(rng, 0.01, 0.2), is_echo.sum())
        is_bird = rng.random(count) < 1e-4
        z = np.where(depth > 0, terrain - depth, z + is_bird * rng.uniform(20, 150, count))
        classes = np.where(depth > 0, BELOW, np.where(is_bird, ABOVE, classes))
        kept = ~self.read(self.is_void, places)
        kept |= kept.mean() < 0.3
        return Survey(np.column_stack([places, z])[kept], classes[kept], terrain[kept])

"""Constants that trade speed and memory against noise. None changes what a render converges to."""

# Memory. Each bounds one kind of work in progress, so that a render takes about 1 GiB however many its walks.

# A stored vertex takes about 70 bytes.
VERTICES_IN_MEMORY = 3 * 2**20
# Vertices x endpoints in one chunk of terms.
LEGS_IN_MEMORY = 2**22
# Each has room for one term, of about 200 bytes.
PHOTONS_IN_MEMORY = 2**20
# With fewer, tracing kernels in Python and the FFTs cost more than the legs.
ROWS_WORTH_A_CHUNK = 2**18

# Batches.

# Enough for a covariance's error to be 1 or 2%.
DEFAULT_WALKS = 20_000
# About a minute on a mesh.
MOST_PHOTONS_BY_DEFAULT = 3e7
# About a second, so that checkpoints, Ctrl-C and the progress bar keep up.
LEGS_A_BATCH = 1e8
# Seconds, for walks that are long or hard to launch, whose legs are not the main cost.
LONGEST_BATCH = 8.0
# More walks at once gain no speed.
LARGEST_BATCH = 2**17
# A few seconds.
MOST_PHOTONS_A_BATCH = 2**21

# Effective terms that a field aims for.

# The speckle's statistics are then right to 2%.
TERMS_FOR_A_LIST = 2500
# An image has so many grains that chance correlations between them would show.
TERMS_FOR_AN_IMAGE = 10_000
# Of a camera, each of whose grains has terms of its own. The contrast is then 0.3% too high.
TERMS_FOR_A_PIXEL = 150
# The same for each pixel of a wavefront that has no image. A pattern of N pixels has about N times as many.
TERMS_FOR_AN_INPUT = 250

# Matrices of sources x views.

# Along the shorter side.
LEAST_MATRIX = 16
# Its longer side over that.
MOST_OBLONG_MATRIX = 256
# Of their variance, as a pilot expects it by default.
EIGENVALUE_EXCESS = 0.12
# From which the direct sum takes the views in blocks, and joins each walk's vertices.
PAIRS_OF_A_LARGE_MATRIX = 2**15
# Along the shorter side, from which a single scattering costs so much more than other terms that fewer are kept.
LEAST_THINNED_MATRIX = 64
# A further factor on their chances. On tissue the time for a given noise is least at about this.
SINGLES_OF_A_MATRIX = 0.2
# Entries that one vertex adds to in the time of one leg.
ENTRIES_A_LEG = 350

# Where walks begin.

# Of even starts, which keep the density of starts above 0 wherever a term is.
DEFENSIVE_SHARE = 0.1
# A thin medium would let most launches through, so they are drawn as if it were this thick.
LEAST_LAUNCH_DEPTH = 1.5
# For one walk, where few collide.
MOST_LAUNCH_TRIES = 2048
# With more, plane waves and beams that are alike share their launches.
MOST_LAUNCHING_SOURCES = 48
# Each costs a leg at every vertex.
MOST_LAUNCHING_VIEWS = 4096
# Likewise at every term, and each gets only its share of the photons.
MOST_PHOTON_LAUNCHERS = 256

# Russian roulette.

# Terms below this share of a typical strong one are at risk; the variance grows by that share at most.
WEAK_TERM = 0.1
# Bounds the boost of a term that the probes misjudge.
LEAST_CHANCE = 0.02
# In a camera's field a term costs far more than a walk, so both limits are harsher by this factor.
IMAGE_HARSHNESS = 6
# ... and by this one again about a tight focus, whose terms have a thousand legs each.
PEAK_HARSHNESS = 4
# There a term's chance is capped by its blur alone, at this many times a typical strong one's.
CAP_OVER_TYPICAL = 2
# More would cost as much as the legs that they spare.
MOST_PROBES = 8
# ... unless those are this many for each.
LEGS_A_PROBE = 24
# On the threshold, where late light is resolved from early light and so counts however weak it is.
LENIENCY_FOR_ECHOES = 0.01
# More wavelengths are transformed from the paths' lengths.
MOST_TRACED_WAVELENGTHS = 8
# Of the cone's peak, above which every photon is kept.
SURE_SHARE_OF_CONE = 1 / 6
# For photons that pass a camera's stop but miss its pixels; only their faint rings count.
LEAST_CHANCE_IN_STOP = 0.03

# Pilots. Each is a few percent of a default render.

# Seconds, by the estimates of ``calibration.costs``, beyond which a pilot takes fewer walks.
LONGEST_PILOT = 10.0
# The same as a share of ``time_limit``. A render has up to four pilots.
PILOT_SHARE = 0.1
# Finds the share that collides behind a pinhole of a thousandth of the area.
PILOT_LAUNCHES = 2**15
# For the roulette's thresholds and a beam's order.
LEG_PILOT_WALKS = 2048
# Gives the effective terms a walk to about 10%.
FIELD_PILOT_WALKS = 2048
# A tiling's error comes from rarer terms.
TILING_PILOT_WALKS = 8192
# A separable tiling sums its rare terms directly, so it needs fewer.
SEPARABLE_PILOT_WALKS = 512
# Radians of a camera's defocus, from which a separable tiling has fewer nodes than a Fourier one.
SEPARABLE_DEFOCUS = 20
# With fewer, the direct sum is as quick.
PIXELS_A_NODE = 24
# Two seconds on a mesh, for each width that is tried.
MOST_PILOT_PHOTONS = 2**20
# Radians. Wider cones would not be narrow against a phase function.
WIDEST_CONE = 0.12
# A rough face's lobe narrows towards grazing. Wider cones swamp it, and halving them then shows none of their bias.
WIDEST_ROUGH_CONE = WIDEST_CONE / 2.5

# Photons.

# Relative, in a typical view. A walk is as many photons as leave about what a walk with legs does.
VARIANCE_A_WALK = 6
# Keeps a pilot of a few thousand walks within a minute.
MOST_PHOTONS_A_WALK = 2**12

# Guided walks.

# Transport lengths along a body's mean chord, below which light reaches every view by itself.
LEAST_GUIDED_DEPTH = 10
# The importance at a view over that at the source, from which splitting pays for next-event estimation.
LEAST_GUIDED_GAIN = 30
# Along each axis. A solve then takes under a second, and a finer importance hardly lowers the noise.
MOST_GUIDE_CELLS = 48
# The same for gates, which take a solve for each step of optical length.
MOST_GATE_CELLS = 18
# Of a view's power. A dimmer gate is guided only as if it had this.
LEAST_GUIDED_SHARE = 1e-7
# Sources, and views, whose light is traced to stand for all.
MOST_GUIDING_ENDS = 64
# Each costs two solves.
MOST_GUIDE_TABLES = 16
# For each e-fold by which a view or a gate is dim. Its paths split more often, so fewer are independent.
BOOST_FOR_DIM_VIEWS = 0.7
# On the importance close to a small view; and how close, in transport lengths.
BOOST_NEAR_A_VIEW, NEAR_A_VIEW = 30.0, 1.0
# Bounds the weight of a branch that diffusion theory misjudges, against its walk's first.
LEAST_IMPORTANCE = 0.02
# A vertex whose legs bring this share of all that its branch will bring is always kept.
WEAK_SHARE_OF_IMPORTANCE = 0.1
# ... and any other with this chance at least. Its legs cost as much as 200 steps.
LEAST_GUIDED_CHANCE = 0.004
# A factor on the share of even starts. They are not guided, so one that arrives far outweighs those that are.
GUIDED_EVENNESS = 0.03
# After so many, a walk splits no more, so that none can hold up its batch.
MOST_SPLITTING_STEPS = 2**22
# Of turns close to a fibre, which are aimed at it; and the optical depth beyond which none is.
AIMED_SHARE, DEEPEST_AIM = 0.4, 4.0
# 1 - the cosine of the cone. Light finds a wider one by itself.
WIDEST_AIM = 0.1
# Each takes up to about 100 bytes.
RECORDS_IN_MEMORY = 2**21
# For an error of a few percent at 30 transport lengths. A walk to a fibre has no legs, so it is cheap.
DEFAULT_FIBRE_WALKS = 100_000
# Effective ones, in a camera that gathers rays. The contrast then has a noise of about 0.03.
WALKS_FOR_A_PIXEL = 200
# For each cell of a movie. The noise in its intensity then adds 0.005 to 0.01 to the squared contrast.
WALKS_FOR_A_CELL = 200
# Finds the walks for those to about 10%.
GATHERING_PILOT_WALKS = 2**13
# On the importance of light that is about to enter a lens, times the chance that it will against an even spread.
BOOST_BEFORE_A_LENS = 40.0
# Transport lengths under the surface, over which that fades.
BOOSTED_DEPTH = 0.4
# Tracing the kernel in Python then costs a small part of a batch.
FIBRE_BATCH = 2**16

# The lags of an exposure.

# Of the tolerance, for the error of the integral over them.
SHARE_FOR_LAGS = 0.25
# They resolve a Doppler beat of about 3,000 radians, and each costs as much as one of ``times``.
MOST_ADDED_LAGS = 4096
# The same for a sensor of one mode, whose legs are traced again at each lag.
MOST_TRACED_LAGS = 256
# Groups of walks x pairs x added lags, of 16 bytes each.
LAG_SUMS_IN_MEMORY = 2**23


# Sources or wavelengths whose mean may as well be worked out one by one, which needs fewer approximations.
FEW_IN_TURN = 8

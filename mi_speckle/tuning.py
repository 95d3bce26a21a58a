"""Constants that trade speed and memory against noise. None changes what a render converges to."""

# Memory. Each bounds one kind of work in progress, so that a render takes about 1 GiB however many its walks.

# A stored vertex takes about 70 bytes.
VERTICES_IN_MEMORY = 3 * 2**20
# Vertices x endpoints in one chunk of terms.
LEGS_IN_MEMORY = 2**22
# Photons in one chunk. Each has room for one term, of about 200 bytes.
PHOTONS_IN_MEMORY = 2**20
# With fewer rows in a chunk, tracing kernels in Python and the FFTs cost more than the legs.
ROWS_WORTH_A_CHUNK = 2**18

# Batches.

# Enough for a covariance's error to be 1 or 2%.
DEFAULT_WALKS = 20_000
# The most photons in a render without ``samples``: about a minute on a mesh.
MOST_PHOTONS_BY_DEFAULT = 3e7
# The legs of one batch take about a second, so that checkpoints, Ctrl-C and the progress bar keep up.
LEGS_A_BATCH = 1e8
# The longest batch in seconds, for walks that are long or hard to launch, whose legs are not the main cost.
LONGEST_BATCH = 8.0
# The most walks in a batch. More gain no speed.
LARGEST_BATCH = 2**17
# These photons take a few seconds.
MOST_PHOTONS_A_BATCH = 2**21

# Effective terms that a field aims for.

# For a list of views. The speckle's statistics are then right to 2%.
TERMS_FOR_A_LIST = 2500
# An image has so many grains that chance correlations between them would show.
TERMS_FOR_AN_IMAGE = 10_000
# For a pixel of a camera, where each grain has separate terms. The contrast is then 0.3% too high.
TERMS_FOR_A_PIXEL = 150
# For each pixel of a wavefront that has no image. A pattern of N pixels has about N times as many terms.
TERMS_FOR_AN_INPUT = 250

# Matrices of sources x views.

# A result counts as a matrix if its shorter side has at least this length.
LEAST_MATRIX = 16
# The largest (longer side) / (shorter side) for which a matrix gets more walks by default.
MOST_OBLONG_MATRIX = 256
# The relative excess variance of the eigenvalues that the default number of walks aims for.
EIGENVALUE_EXCESS = 0.12
# From this many pairs, the direct sum takes the views in blocks, and joins each walk's vertices.
PAIRS_OF_A_LARGE_MATRIX = 2**15
# From this shorter side, single scattering costs so much more than other terms that fewer of its terms are kept.
LEAST_THINNED_MATRIX = 64
# A further factor on the chances of single scattering. On tissue it gives about the least time for a given noise.
SINGLES_OF_A_MATRIX = 0.2
# The number of a matrix's entries that one vertex adds to in the time of one leg.
ENTRIES_A_LEG = 350

# Where walks begin.

# The share of uniform starts. They keep the density of starts above 0 wherever there is a term.
DEFENSIVE_SHARE = 0.1
# A thin medium would let most launches through, so they are drawn as if it had this optical depth.
LEAST_LAUNCH_DEPTH = 1.5
# The most launches for one walk, where few launches collide.
MOST_LAUNCH_TRIES = 2048
# With more sources, plane waves and beams that are alike share their launches.
MOST_LAUNCHING_SOURCES = 48
# Each view that launches walks costs a leg at every vertex.
MOST_LAUNCHING_VIEWS = 4096
# Each endpoint that launches photons costs a leg at every term, and gets only its share of the photons.
MOST_PHOTON_LAUNCHERS = 256

# Russian roulette.

# Terms below this share of a typical strong term may be dropped. The variance grows by this share at most.
WEAK_TERM = 0.1
# The least chance of survival. It bounds the boost of a term that the probes misjudge.
LEAST_CHANCE = 0.02
# In a camera's field a term costs far more than a walk, so WEAK_TERM and LEAST_CHANCE are harsher by this factor.
IMAGE_HARSHNESS = 6
# A further factor of harshness near a tight focus, where each term has a thousand legs.
PEAK_HARSHNESS = 4
# Near a tight focus, a term's blur alone caps its chance, at this many times the chance of a typical strong term.
CAP_OVER_TYPICAL = 2
# More probes would cost as much as the legs that they save.
MOST_PROBES = 8
# More than MOST_PROBES are used if there are this many legs for each probe.
LEGS_A_PROBE = 24
# A factor on the threshold where late light is resolved from early light, and so counts however weak it is.
LENIENCY_FOR_ECHOES = 0.01
# With more wavelengths, the spectrum is a Fourier transform of the paths' lengths.
MOST_TRACED_WAVELENGTHS = 8
# The share of the cone's peak above which every photon is kept.
SURE_SHARE_OF_CONE = 1 / 6
# The least chance for photons that pass a camera's stop but miss its pixels. Only their faint rings count.
LEAST_CHANCE_IN_STOP = 0.03

# Pilots. Each is a few percent of a default render.

# Seconds, by the estimates of ``calibration.costs``, beyond which a pilot takes fewer walks.
LONGEST_PILOT = 10.0
# The longest pilot as a share of ``time_limit``. A render has up to four pilots.
PILOT_SHARE = 0.1
# These launches find the share that collides behind a pinhole of a thousandth of the area.
PILOT_LAUNCHES = 2**15
# The walks that find the roulette's thresholds and a beam's order.
LEG_PILOT_WALKS = 2048
# These walks give the effective terms per walk to about 10%.
FIELD_PILOT_WALKS = 2048
# A tiling's error comes from rare terms, so its pilot needs more walks.
TILING_PILOT_WALKS = 8192
# A separable tiling sums its rare terms directly, so its pilot needs fewer walks.
SEPARABLE_PILOT_WALKS = 512
# Radians of a camera's defocus, from which a separable tiling has fewer nodes than a Fourier one.
SEPARABLE_DEFOCUS = 20
# With fewer pixels for each node of a tiling, the direct sum is as fast.
PIXELS_A_NODE = 24
# The most photons for each cone width that is tried: two seconds on a mesh.
MOST_PILOT_PHOTONS = 2**20
# The widest cone in radians. A wider cone would not be narrow compared with a phase function.
WIDEST_CONE = 0.12
# A rough face's lobe narrows towards grazing. Wider cones swamp it, and halving them then shows none of their bias.
WIDEST_ROUGH_CONE = WIDEST_CONE / 2.5

# Photons.

# The relative variance of one walk with legs, in a typical view. A walk of photons has enough photons to match it.
VARIANCE_A_WALK = 6
# This limit keeps a pilot of a few thousand walks within a minute.
MOST_PHOTONS_A_WALK = 2**12

# Guided walks.

# Transport lengths along a body's mean chord, below which light reaches every view by itself.
LEAST_GUIDED_DEPTH = 10
# The importance at a view over that at the source, from which splitting pays for next-event estimation.
LEAST_GUIDED_GAIN = 30
# The most cells along each axis. A solve then takes under a second, and more cells hardly lower the noise.
MOST_GUIDE_CELLS = 48
# The most cells along each axis with gates, which take a solve for each step of optical length.
MOST_GATE_CELLS = 18
# A gate with less than this share of a view's power is guided as if it had this share.
LEAST_GUIDED_SHARE = 1e-7
# The most sources, and the most views, whose light is traced to represent all.
MOST_GUIDING_ENDS = 64
# Each table of importance costs two solves.
MOST_GUIDE_TABLES = 16
# The boost for each e-fold by which a view or a gate is dim. Its paths split more often, so fewer are independent.
BOOST_FOR_DIM_VIEWS = 0.7
# The factor on the importance close to a small view, and the reach of that factor in transport lengths.
BOOST_NEAR_A_VIEW, NEAR_A_VIEW = 30.0, 1.0
# The least importance, relative to a walk's start. It bounds the weight of a branch that diffusion theory misjudges.
LEAST_IMPORTANCE = 0.02
# A vertex whose legs bring this share of all that its branch will bring is always kept.
WEAK_SHARE_OF_IMPORTANCE = 0.1
# The least chance of keeping any other vertex of a guided walk. Its legs cost as much as 200 steps.
LEAST_GUIDED_CHANCE = 0.004
# A factor on the share of uniform starts. They are not guided, so one that arrives far outweighs guided ones.
GUIDED_EVENNESS = 0.03
# After this many steps a walk splits no more, so that no walk can hold up its batch.
MOST_SPLITTING_STEPS = 2**22
# The share of the turns near a fibre that are aimed at it, and the optical depth beyond which none is aimed.
AIMED_SHARE, DEEPEST_AIM = 0.4, 4.0
# 1 - cos(half angle) of the widest cone that is aimed at. Light finds a wider cone without help.
WIDEST_AIM = 0.1
# Each record of a guided walk takes up to about 100 bytes.
RECORDS_IN_MEMORY = 2**21
# For an error of a few percent at 30 transport lengths. A walk to a fibre has no legs, so it is cheap.
DEFAULT_FIBRE_WALKS = 100_000
# The effective walks for each pixel of a camera that gathers rays. The contrast then has a noise of about 0.03.
WALKS_FOR_A_PIXEL = 200
# The effective walks for each cell of a movie. Their noise then adds 0.005 to 0.01 to the squared contrast.
WALKS_FOR_A_CELL = 200
# This pilot finds the number of walks for a pixel or a cell to about 10%.
GATHERING_PILOT_WALKS = 2**13
# The factor on the importance of light that is about to enter a lens. It is multiplied by the chance that the light
# enters, relative to the chance for uniformly spread light.
BOOST_BEFORE_A_LENS = 40.0
# The depth under the surface, in transport lengths, over which BOOST_BEFORE_A_LENS fades.
BOOSTED_DEPTH = 0.4
# The walks in a batch for fibres. Tracing the kernel in Python then costs a small part of the batch.
FIBRE_BATCH = 2**16

# The lags of an exposure.

# The share of the tolerance that the error of the integral over the lags may use.
SHARE_FOR_LAGS = 0.25
# This many lags resolve a Doppler beat of about 3,000 radians. Each costs as much as one entry of ``times``.
MOST_ADDED_LAGS = 4096
# The most added lags for a sensor of one mode, whose legs are traced again at each lag.
MOST_TRACED_LAGS = 256
# Groups of walks x pairs x added lags, of 16 bytes each.
LAG_SUMS_IN_MEMORY = 2**23


# Up to this many sources or wavelengths, the mean is computed for each in turn, which needs fewer approximations.
FEW_IN_TURN = 8


# Where a sensor looks back along the light, this share of each of a walk's first turns is aimed back. A walk that is
# never aimed ends with a weight of about exp(share x turns). Below that mean cosine, light turns round often anyway.
AIMED_BACK, AIMED_TURNS, LEAST_AIMED_COSINE = 0.06, 16, 0.5

# The beams of a confocal scan, strongest at a walk's first vertex, that judge its later terms; and the chance of a term
# that none of them sees.
PROBED_BEAMS, LEAST_CHANCE_IN_A_SCAN = 2, 0.003

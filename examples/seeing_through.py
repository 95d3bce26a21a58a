"""Hidden, mutually incoherent sources, recovered from the autocorrelation of their speckle behind tissue."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from common import main, panels, slab_images
from mi_speckle.analysis import autocorrelation, retrieve_phase

PIXEL, REACH = 0.0125 / 24, 36  # degrees; pixels
HIDDEN = np.array([(-8, -12), (-8, -4), (-8, 4), (-8, 12), (0, 12), (8, 12), (0, 2)])  # x, y in pixels


def score(found, truth):
    """The best correlation coefficient over shifts and the half turn, which an autocorrelation cannot tell."""
    found, truth = (gaussian_filter(image, 1.0) for image in (found, truth))
    overlap = max(fftconvolve(found, turned).max() for turned in (truth, truth[::-1, ::-1]))
    return overlap / np.linalg.norm(found) / np.linalg.norm(truth)


def cleaned(measured):
    """Without its noise, and without the part of its central peak that the side peaks cannot match.

    Side peaks fade with the memory effect and the central one does not, which would pass for one very bright
    source. That excess shows as a floor under the power spectrum.
    """
    noise = np.concatenate([measured[:4], measured[-4:]]).std()
    peaks = np.where(measured > 3 * noise, measured, 0)
    central = np.pad(peaks[REACH - 4 : REACH + 5, REACH - 4 : REACH + 5], REACH - 4)
    whole, grain = (np.fft.fft2(np.fft.ifftshift(image)).real for image in (peaks, central))
    resolved = grain > 0.3 * grain.max()
    return peaks - np.quantile(whole[resolved] / grain[resolved], 0.05) * central


def experiment(quick):
    pixels, samples = (512, 150_000) if quick else (768, 500_000)
    sources = np.column_stack([np.radians(HIDDEN * PIXEL), np.ones(len(HIDDEN))])
    truth = np.zeros((2 * REACH + 1,) * 2)
    truth[REACH + HIDDEN[:, 1], REACH + HIDDEN[:, 0]] = 1
    truth = gaussian_filter(truth, 0.6)

    figure, axes = panels(3, 3, size=(2.9, 2.9), subplot_kw={"xticks": [], "yticks": []})
    axes[0, 0].set_visible(False)
    own = fftconvolve(truth, truth[::-1, ::-1], "same")
    columns = {"hidden sources": (None, own / own.max(), truth)}
    numbers = {}
    for g in (0.9, 0.85):
        speckle = slab_images(sources, pixels, pixels * PIXEL, 25, samples, g).sum(axis=0)
        measured = autocorrelation(speckle, reach=REACH)
        found = retrieve_phase(cleaned(measured), restarts=16 if quick else 32)
        numbers[f"score, g = {g}"] = score(found, truth)
        columns[f"g = {g}: score {numbers[f'score, g = {g}']:.2f}"] = speckle[:120, :120], measured, found
    for column, (title, images) in zip(axes.T, columns.items(), strict=True):
        for panel, image, label, top in zip(
            column, images, ("speckle", "autocorrelation", "object"), (None, 0.3, None), strict=True
        ):
            if image is not None:
                panel.imshow(image, cmap="inferno", origin="lower", vmin=0, vmax=top)
                panel.set_ylabel(label)
        column[-1].set_xlabel(title)
    claims = {
        "the sources are recovered through g = 0.9 (score over 0.8)": numbers["score, g = 0.9"] > 0.8,
        "g = 0.85 recovers them less well": numbers["score, g = 0.85"] < numbers["score, g = 0.9"],
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "seeing_through")

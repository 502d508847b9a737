from rooms import images
from torchaudio.transforms import MelSpectrogram

import torchiva
from examples.fine_tune_for_words import fine_tune, loss_of

FEATURES = MelSpectrogram(n_fft=640, n_mels=12)


def loudest_band(speech):
    """Stands in for the recogniser: a frame's letter is the band that is most above its mean."""
    levels = (FEATURES(speech / speech.std()) + 1).log().T
    return (3 * (levels - levels.mean(0))).log_softmax(-1)


def test_the_loss_is_that_of_the_output_that_holds_the_talker():
    talkers, prior = images(seconds=2), torchiva.priors.speech()
    own = [loss_of(prior, loudest_band, talkers.sum(0), image) for image in talkers]
    absent = loss_of(prior, loudest_band, talkers.sum(0), talkers[0].flip(-1))
    assert max(own) < 0.7 * absent


def test_the_recognisers_loss_trains_the_prior():
    talkers = images(seconds=2)
    data = [(talkers.sum(0), talkers)] * 7
    losses = list(fine_tune(torchiva.priors.speech(), loudest_band, data, rate=1e-4))
    assert sum(losses[-3:]) / 3 < 0.9 * losses[0]  # Single steps go up as well as down.

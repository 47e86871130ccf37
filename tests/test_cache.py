import torch

import kalmannet_ofdm as kn


def test_a_receiver_follows_every_change_of_its_prior():
    scenario = kn.Scenario.load("winner")
    y, used, fresh = scenario.simulate(2, 15).y, *(kn.load_receiver("kalman", scenario) for _ in range(2))
    with torch.inference_mode():
        used(y, 0.03)
    before = used(y.requires_grad_(), 0.03).channel
    for receiver in (used, fresh):
        receiver.estimator.prior.basis.data *= 0.1
        receiver.estimator.prior.reflection.data *= 0.5
    assert torch.equal(used(y, 0.03).channel, fresh(y, 0.03).channel)
    assert not torch.allclose(used(y, 0.03).channel, before, atol=0.01)

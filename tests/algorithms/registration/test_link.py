import numpy as np
import pytest

from testbed.templates import bent_template
from ulfdmri.algorithms.errors import ProcessingError
from ulfdmri.algorithms.registration.link import link_to_atlas


def test_a_newborn_template_is_linked_although_its_contrast_is_reversed():
    template = bent_template(newborn=True)
    link = link_to_atlas(template.t1w, template.mask, template.grid)
    assert template.errors(link.to_template).mean() < 1.8


def test_a_template_without_a_brain_in_its_mask_is_refused():
    template = bent_template(newborn=False)
    noise = np.random.default_rng(0).random(template.grid.shape)
    with pytest.raises(ProcessingError, match="could not be matched to MNI152"):
        link_to_atlas(noise, template.mask, template.grid)

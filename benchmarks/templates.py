"""How well another template is linked to MNI152, where the true link is known."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.common import print_table
from testbed.templates import bent_template
from ulfdmri.algorithms.registration.link import link_to_atlas


def rows() -> Iterator[dict[str, str]]:
    for name, newborn in (("Adult", False), ("Newborn", True)):
        template = bent_template(newborn)
        link = link_to_atlas(template.t1w, template.mask, template.grid)
        links = {
            "Affine": replace(link, displacement=0 * link.displacement),
            "With the warp": link,
        }
        errors = {label: template.errors(each.to_template) for label, each in links.items()}
        yield {"Template": name} | {
            label: f"{each.mean():.1f} mm, {np.percentile(each, 95):.1f} mm"
            for label, each in errors.items()
        }


if __name__ == "__main__":
    print_table(rows())

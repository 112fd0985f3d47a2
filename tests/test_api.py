import numpy as np
import pytest

import mobs_cli


def test_an_unknown_keyword_names_the_right_one():
    y = np.arange(20.0)
    with pytest.raises(mobs_cli.MobsError, match="burnin=: did you mean burn_in="):
        mobs_cli.fit_baseline(y, burnin=10)
    with pytest.raises(TypeError, match="did you mean transform="):
        mobs_cli.fit_baseline(y, transformation="log1p")
    with pytest.raises(TypeError, match="did you mean min_maf="):
        mobs_cli.screen(mobs_cli.fit_baseline(y, burn_in=1, thin=1), np.zeros((1, 20)), minmaf=0.1)

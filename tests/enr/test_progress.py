from tqdm.auto import tqdm

from sklearn_enr import ENRCompleter


def test_the_bar_covers_the_whole_fit_and_never_goes_back(small, monkeypatch):
    shown, update = [], tqdm.update
    monkeypatch.setattr(tqdm, "update", lambda bar, n: (update(bar, n), shown.append(bar.n)))
    ENRCompleter(verbose=True, random_state=0).fit(small[0])
    assert shown == sorted(shown)
    assert len(set(shown)) > 20
    assert shown[-1] == 1

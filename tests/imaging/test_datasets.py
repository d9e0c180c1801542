import gzip
import hashlib
import http.server
import os
import shutil
import socket
import threading
from functools import partial

import numpy as np
import pytest
import torch
from idx import write_idx
from PIL import Image

from maid_torch.imaging import Reconstruction, TotalVariation, datasets, load_mnist, read_image
from maid_torch.imaging.files import download, mnist, sources
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.runtime.ranks import Ranks, sharing
from maid_torch.training import ImageConfig, image_task, load_images


def config(**options):
    return ImageConfig(**{"device": "cpu", "patch_size": 16} | options)


def test_resizing_and_noise_follow_the_papers_protocol(photos):
    options = config(data=str(photos), resize=True, held_out=0.0, dtype="float64")
    task = image_task(options, load_images(options), Reconstruction(TotalVariation()))
    noisy, clean = task.problem.samples.data
    images = [
        Image.open(p).resize((16, 16), Image.BILINEAR).convert("L")
        for p in sorted(photos.iterdir())
    ]
    expected = np.stack(images) / 255
    np.testing.assert_allclose(clean[:, 0], expected, atol=1e-7)
    noise = 0.1 * np.random.default_rng(0).standard_normal((5, 16, 16))
    np.testing.assert_allclose(noisy[:, 0], expected + noise, atol=1e-7)


def test_patches_are_seeded_native_and_from_the_training_files(photos):
    first, again, other = (
        load_images(config(data=str(photos), color=True, patches=8, seed=s)) for s in (1, 1, 2)
    )
    assert torch.equal(first.clean, again.clean)
    assert not torch.equal(first.clean, other.clean)
    for index, patch in enumerate(first.clean):
        windows = read_image(photos / f"{index // 2}.png").unfold(1, 16, 1).unfold(2, 16, 1)
        assert (windows == patch[:, None, None]).all((0, 3, 4)).any()
    assert [pair.tolist() for pair in first.held_out] == [
        read_image(photos / "4.png")[None].tolist()
    ]


@pytest.fixture
def noisy(photos, tmp_path):
    (folder := tmp_path / "noisy").mkdir()
    for path in photos.iterdir():
        np.save(folder / f"{path.stem}.npy", read_image(path).numpy() + 0.25)
    return folder


def test_real_pairs_are_cut_alike_and_give_the_noise_level(photos, noisy):
    images = load_images(config(data=str(photos), noisy=str(noisy)))
    torch.testing.assert_close(images.noisy, images.clean + 0.25)
    assert images.sigma == pytest.approx(0.25)


def test_faulty_pairs_and_small_images_are_named(photos, noisy):
    with pytest.raises(ValueError, match=r"0\.png has 52×40 pixels, smaller than a patch"):
        load_images(config(data=str(photos), patch_size=41))
    np.save(noisy / "4.npy", np.zeros((20, 20)))
    with pytest.raises(ValueError, match=r"4\.npy has 20×20 pixels"):
        load_images(config(data=str(photos), noisy=str(noisy)))
    (noisy / "4.npy").rename(noisy / "5.npy")
    with pytest.raises(ValueError, match=r"4\.png has no partner"):
        load_images(config(data=str(photos), noisy=str(noisy)))


@pytest.fixture
def mirror(photos, tmp_path, monkeypatch):
    """Serve two files on loopback as the Kodak suite."""
    (root := tmp_path / "mirror").mkdir()
    files = [shutil.copy(photos / f"{i}.png", root / f"kodim0{i}.png") for i in (1, 2)]
    digests = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=root)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(sources, "KODAK_SHA256", digests)
        monkeypatch.setenv("MAID_TORCH_KODAK_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield root
        server.shutdown()


def test_kodak_is_fetched_only_on_request_and_only_once(mirror, tmp_path):
    with pytest.raises(FileNotFoundError, match=f"--download, or put .* into {tmp_path}"):
        sources.find_images("kodak")
    paths = sources.find_images("kodak", download=True).paths
    assert [path.read_bytes() for path in paths] == [(mirror / p.name).read_bytes() for p in paths]
    shutil.rmtree(mirror)
    assert sources.find_images("kodak", download=True).paths == paths


@pytest.mark.parametrize("fault", ["wrong checksum", "Cannot download"])
def test_a_failed_download_leaves_no_file_and_says_where_to_put_them(mirror, tmp_path, fault):
    file = mirror / "kodim02.png"
    file.unlink() if fault == "Cannot download" else file.write_bytes(file.read_bytes()[:99])
    with pytest.raises(OSError, match=f"{fault}.* into {tmp_path}"):
        sources.find_images("kodak", download=True)
    assert [path.name for path in (tmp_path / "cache" / "kodak").iterdir()] == ["kodim01.png"]


@pytest.mark.parametrize(("pack", "suffix"), [(bytes, ""), (gzip.compress, ".gz")])
def test_idx_files_load_gzipped_or_not(tmp_path, pack, suffix):
    with pytest.raises(FileNotFoundError, match="train-images-idx3-ubyte"):
        load_mnist(str(tmp_path))
    images, labels = write_idx(tmp_path, pack, suffix)
    _, _, test = load_mnist(str(tmp_path))
    np.testing.assert_allclose(test[0][:, 0], images / 255, atol=1e-7)
    np.testing.assert_array_equal(test[1], labels)
    write_idx(tmp_path, lambda content: pack(content)[:-9], suffix)
    with pytest.raises(ValueError, match=r"train-images.* truncated"):
        load_mnist(str(tmp_path))


def test_an_interrupted_mnist_download_recovers(mirror, tmp_path, monkeypatch):
    write_idx(mirror, gzip.compress, ".gz")
    files = {name: mirror / f"{name}.gz" for name in mnist.MNIST_MD5}
    digests = {name: hashlib.md5(file.read_bytes()).hexdigest() for name, file in files.items()}
    monkeypatch.setattr(mnist, "MNIST_MD5", digests)
    monkeypatch.setattr(mnist, "MNIST_URL", os.environ["MAID_TORCH_KODAK_URL"])
    (raw := tmp_path / "cache/MNIST/raw").mkdir(parents=True)
    write_idx(raw)
    (raw / "t10k-images-idx3-ubyte").write_bytes(b"cut")
    (raw / "t10k-labels-idx1-ubyte").unlink()
    hidden = (last := files["t10k-labels-idx1-ubyte"]).rename(mirror / "hidden")
    with pytest.raises(OSError, match="Cannot download"):
        load_mnist(download=True)
    hidden.rename(last)
    assert len(load_mnist(download=True)[2][1]) == 30
    shutil.rmtree(mirror)
    assert len(load_mnist(download=True)[2][1]) == 30


def test_a_download_from_a_server_that_never_answers_ends(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "TIMEOUT", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(mnist, "MNIST_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(OSError, match=r"Cannot download .*timed out.*four idx files"):
            load_mnist(download=True)


def test_each_ranks_share_is_that_part_of_the_whole_and_of_its_own_files(photos, monkeypatch):
    options = config(data=str(photos), patches=8)
    whole = image_task(options, load_images(options), Reconstruction(TotalVariation()))
    ranks, opened, read = Ranks(), [], datasets.pages
    ranks.share = lambda count: slice(4, 8)
    monkeypatch.setattr(datasets, "pages", lambda path: opened.append(path.name) or read(path))
    with sharing(ranks):
        part = load_images(options)
    assert opened == ["2.png", "3.png", "4.png"]
    noisy = gaussian_noise(0.1, 0, skip=4)(part.clean)
    assert all(map(torch.equal, (noisy, part.clean), (v[4:] for v in whole.problem.samples.data)))

from dataclasses import fields

import pytest
from runs import ROOT

from maid_torch.commands.train import configure
from maid_torch.training.task import bundled, load_problem

FOE = load_problem("foe")


def parse(tmp_path, content, *flags):
    (tmp_path / "c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return configure(FOE, [*flags, "--config", "c.yaml"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_read_as_people_save_them(tmp_path, encoding, newline):
    lines = [
        "# é",
        "sigma: 1e-3",
        "budget:\t2e3 # work",
        "patch-size: 3.2e1",
        "color: Yes",
        "out: 2024",
    ]
    config = parse(tmp_path, newline.join(lines).encode(encoding))
    assert (config.sigma, config.budget, config.patch_size, config.color, config.out) == (
        0.001,
        2000,
        32,
        True,
        "2024",
    )


def test_flags_override_the_file_and_may_complete_it(tmp_path):
    config = parse(
        tmp_path,
        "seed: 3\ncolor: true\nnoisy: n\nexperts: 4",
        "--seed",
        "5",
        "--no-color",
        "--data",
        "d",
    )
    assert (config.seed, config.color, config.experts, config.data) == (
        5,
        False,
        4,
        str(tmp_path / "d"),
    )
    assert parse(tmp_path, "# nothing\n") == configure(FOE, [])


@pytest.mark.parametrize("name", ["no", "010", "1:30", "2024-01-02", "1e3"])
def test_a_name_stays_text_and_an_alias_is_its_value(tmp_path, name):
    config = parse(tmp_path, f"---\nout: {name}\nseed: &n 010\npatches: *n\n---\n")
    assert (config.out, config.seed, config.patches) == (name, 10, 10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed: 1\nbudgit: 5", "line 2: there is no key `budgit`. Did you mean `budget`"),
        ("sigma: 25", "`sigma` must be above 0 and at most 1, not 25"),
        ("sigma: 0,1", "`sigma` must be a number, not '0,1'"),
        ("budget: nan", "`budget` must be finite"),
        ("patches: 2.5", "a whole number"),
        ("patches: inf", "a whole number"),
        ("loss: l2", "one of squared, robust, psnr, ssim"),
        ("seed: 1\nseed: 2", "set twice"),
        ("resize: true\npatches: 9", "`patches` must be unset"),
        ("seed: " + "[" * 9000, "no nesting"),
        ("seed: 1\nbudget: &a [*a, *a]", "line 2: .*no nesting"),
        ("seed: !!python/object/apply:print [1]", "no nesting"),
        ("seed: 1\n---\nbudget: 5", "line 3: .*one flat list"),
        ("seed = 1", "key: value"),
        ("out: 'x", "not valid YAML"),
        ("#" * 70_000, "larger than a config may be"),
        ("out: é".encode("cp1252"), "Save it as UTF-8"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_faulty_file_is_explained(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        parse(tmp_path, content)


@pytest.mark.parametrize("name", bundled("configs", ".yaml"))
def test_bundled_configs_can_be_named(name):
    assert configure(load_problem(name.split("_")[0]), ["--config", name]).data == "kodak"


@pytest.mark.parametrize("name", bundled("problems", ".py"))
def test_the_reference_lists_every_option(name):
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [
        f.name for f in fields(load_problem(name).config) if f"`{f.name}`" not in reference
    ] == []

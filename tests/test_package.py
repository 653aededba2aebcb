"""The package as a whole: what importing it does, and which way its imports run."""

import ast
import collections
import graphlib
import pathlib
import subprocess
import sys

import scpjax as sj

PACKAGE = pathlib.Path(sj.__file__).parent
# A folder or module may import from itself, and from those before it.
ORDER = (
    *("notices", "limits", "fusion", "xla", "small", "algebra", "nonsymmetric", "linalg"),
    *("inputs", "problems", "solution", "form", "reductions", "plan", "solvers", "derivatives"),
    *("driver", "runtime", "old_names", "solve", "batches", "explain", "minimize", "steps"),
    *("io", "plot", "nn", "cvxpy", "torch", "cli", "__main__"),
)
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
del SOURCES["scpjax"]


def nodes(kind, folders=ORDER):
    """Each node of this kind in these folders, after the name of its module."""
    for module, tree in SOURCES.items():
        if module.split(".")[1] in folders:
            yield from ((module, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_imports_run_downwards_and_have_no_cycle():
    graph = {module: set() for module in SOURCES}
    for module, node in nodes(ast.ImportFrom):
        for alias in node.names:
            submodule = f"{node.module}.{alias.name}"
            graph[module] |= {submodule if submodule in SOURCES else node.module} & set(SOURCES)
    for module, used in graph.items():
        for other in used:
            assert ORDER.index(other.split(".")[1]) <= ORDER.index(module.split(".")[1]), (
                module,
                other,
            )
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_the_solvers_and_the_derivative_never_ask_which_cone_they_have():
    folders = "solvers", "derivatives", "driver"
    questions = {"is_polyhedral", "has_matrices", "is_symmetric", "is_nonsymmetric"}
    assert not [
        (module, n.attr) for module, n in nodes(ast.Attribute, folders) if n.attr in questions
    ]
    cones = {n.name for _, n in nodes(ast.ClassDef, ["algebra", "nonsymmetric"]) if n.bases}
    cones -= {"LownerDerivative", "Iterates", "StackScaling", "Stack", "Run"}
    assert "SecondOrder" in cones
    assert not [(module, n.id) for module, n in nodes(ast.Name, folders) if n.id in cones]


def test_the_name_of_a_class_or_a_constant_means_one_thing():
    homes = collections.defaultdict(list)
    for module, tree in SOURCES.items():
        for statement in tree.body:
            targets = getattr(statement, "targets", None) or [
                getattr(statement, "target", ast.Pass())
            ]
            names = [
                n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)
            ]
            names = [name for name in names if name.isupper() and len(name) > 1]
            for name in [statement.name] if isinstance(statement, ast.ClassDef) else names:
                homes[name.lstrip("_")].append(module)
    # Each way in has its own public class of these names.
    assert {name for name, modules in homes.items() if modules[1:]} == {"Layer", "Solver"}


def test_import_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import scpjax\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'cvxpy', 'highspy', 'matplotlib'} & set(sys.modules)\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent, timeout=120)

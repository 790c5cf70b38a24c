"""The table from each method's name to its class.

A new method gets a line here, or an entry point in the group `jaxopf.methods`.
"""

from jaxopf.runtime.catalog import Catalog

METHODS = Catalog(
    "method",
    "jaxopf.learn.method:Method",
    {
        "completion": "jaxopf.learn.completion.method:Completion",
        "dc-opf": "jaxopf.learn.baselines.dc_opf:DcOpf",
        "knn": "jaxopf.learn.baselines.knn:Knn",
        "linear": "jaxopf.learn.baselines.linear:Linear",
        "mlp": "jaxopf.learn.baselines.mlp:Mlp",
        "gnn": "jaxopf.learn.gnn.method:Gnn",
        "kt-ac": "jaxopf.learn.knn_taylor.methods:KtAc",
        "kt-dc": "jaxopf.learn.knn_taylor.methods:KtDc",
        "physics-net": "jaxopf.learn.physics_net.method:PhysicsNet",
        "worth-learning": "jaxopf.learn.physics_net.worth_learning:WorthLearning",
        "lagrangian": "jaxopf.learn.lagrangian.one_stage:Lagrangian",
        "two-stage": "jaxopf.learn.lagrangian.two_stage:TwoStage",
    },
)

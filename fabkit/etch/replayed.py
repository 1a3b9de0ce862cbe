from fabkit.etch.replay import ReplayedEtch as Replayed  # noqa  # ALIAS
from fabkit.etch.replay import replay_light as replay_light  # ALIAS
from fabkit.etch.replay import replay_steps as replay_steps  # ALIAS

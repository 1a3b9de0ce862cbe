from fabkit.etch.replay import Replayed as Replayed  # noqa  # ALIAS
from fabkit.etch.replay import replay_light as replay_light  # noqa  # ALIAS
from fabkit.etch.replay import replay_steps as replay_steps  # noqa  # ALIAS

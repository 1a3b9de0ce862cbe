from fabkit.report.folder import copy_names as copy_names  # ALIAS
from fabkit.report.folder import output_folder as output_folder  # ALIAS

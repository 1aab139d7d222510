"""State in etcd, and the election of one leader among the controllers that share it."""

import warnings

# etcd3gw imports eventlet if it is there, and users can do nothing about this notice.
warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")

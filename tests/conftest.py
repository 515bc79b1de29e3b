import os
import signal

# A shell starts its background jobs with Ctrl-C ignored, and several tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
# BlackJAX needs a device for each chain, and JAX counts them once, in whichever test comes first.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

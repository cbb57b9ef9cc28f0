"""Train, tune and honestly compare blood-glucose forecasters and carb and bolus recommenders.

Research software, not a medical device.
"""

__version__ = "0.1.0"

"""What any vehicle and its instruments can do. Inputs are screened against these."""

LEAP_S = 3600.0  # A longer step in time is a new clock, since no dive pauses its odometry so long.
CREEP_MPS = 0.1  # A vehicle at rest drifts as if it moved this fast.
OUT_OF_LINE = 4.0  # A step this many times the recent ones is a jump in length, or a gap in time.
BRISK_MPS = 2.5  # Any AUV may reach this speed from rest between two poses.
BRISK_TURN_RADPS = 0.1  # Likewise this rate of turn. More across a jump is a change of axes.
PACE_MEMORY = 0.98  # At each pose, the recent longest step and highest speed fade by this.
TURN_M = 50.0  # A turn of one radian costs the heading as much as this distance: 1% of the turn, by default.
WORST_YAW_DRIFT_RAD = 0.25  # In 100 m. A poor MEMS gyro with no compass does better.
TICK_S = 30.0  # The model takes no step of over twice this, so that turns and currents stay nearly linear.

FIX_INTERVAL_S = 2.0  # Fixes are used no more often, since their errors last for minutes.
FIX_SIGMA_M = 3.0  # Of a fix that declares none: a plain satellite receiver.
DEPTH_SIGMA_M = 1.0  # Of a beacon's depth that is given.
SURVEY_SIGMAS = 4.0  # A survey that is further than this from its beacon is wrong.
REACH_M = 200e3  # From the origin. There the frame's plane is 0.05% out of scale.

# Every parameter of sync_node, at its default. Those marked "fixed" are read once, at the start;
# `ros2 param set` changes the others while the node runs.
/**/dq_sync:
  ros__parameters:
    map_frame: map              # Root of the broadcast tree. Fixed.

    # Robots whose odometry is followed. Fixed.
    # robots: [r1, r2]
    # r1:
    #   odom_topic: /r1/odom
    #   tf_topic: /tf           # /r1/tf if each robot has a TF tree of its own
    #   gps_topic: /r1/fix
    odom_topic: ""              # Or follow one robot that has no name, such as on /odom. Fixed.
    gps_topic: ""               # The NavSatFix messages of a single robot, such as /fix. Fixed.

    # The SQLite file to record to and resume from. If it is empty, the node records nothing, and
    # the launch file names a new one under the ROS home. Fixed.
    database: ""
    export_folder: ""           # Where ~/export writes; by default beside the database. Fixed.

    planar: false               # Keep every frame in the plane z = 0. Fixed.
    robust: true                # Reject false closures and priors.
    trust_odometry: true        # Never reject odometry, a front end's included.
    merge_votes: 1              # Agreeing edges needed before two robots merge.
    rejection_scale: 1.0        # Multiplies the rejection threshold; larger accepts more.
    refinement: true            # Refine to the full-covariance optimum; false gives DQGPM alone.
    refine_tolerance: 0.1       # Refine at once when the cost may be this share above the optimum.

    noise:                      # Deviations of an edge or prior that has no covariance.
      translation: 0.1          # m
      rotation: 0.05            # rad

    keyframes:                  # Cut a keyframe after either.
      distance: 0.5             # m
      angle: 0.5                # rad

    odometry:
      translation_noise: 0.05   # Deviation after one metre or radian, m; grows by the square root.
      rotation_noise: 0.02      # The same for the heading, rad.
      max_jump: 5.0             # A step this much longer than the robot's pace is a reset, m.
      wait: 30.0                # How long an edge or scan waits for late odometry or TF, s.
      timeout: 2.0              # Report a robot as silent after this long, s.
      level: true               # The odometry frame's z is up, unless measurements show otherwise.
      tilt_noise: 0.1           # How well it knows where up is, rad; about 0.01 with an IMU.

    gps:
      # The map's origin, whose axes are east, north and up. By default the first fix. Fixed.
      # origin: [48.1374, 11.5755, 519.0]
      noise: 2.5                # Horizontal deviation of a plain fix with no covariance, m.

    # A transform on TF to a frame that matches one of these is a sighting of it. Fixed.
    # markers:
    #   frames: ["tag*"]

    tf:
      publish: true             # Broadcast on TF.
      rate: 20.0                # Broadcasts a second between updates.
      max_frames: 500           # Frames broadcast: plain frames first, then the newest keyframes.
      tolerance: 0.2            # How far ahead map -> odom is dated, s.

    views:
      rate: 2.0                 # Most redraws a second of the topics for RViz.
      distance: 20.0            # Distance of the RViz view that follows map/view, m; 0: no such frame.

    cloud:
      voxel: 0.1                # Voxel size of scans and of the map cloud, m.
      max_points: 2000000       # Points kept of all scans together; beyond it they are thinned.

    rtabmap:                    # Needs rtabmap_msgs. Fixed.
      topic: ""                 # Take the links of this MapGraph topic, such as /mapGraph.
      robot: ""                 # The robot whose keyframes RTAB-Map's nodes become.
      odom_frame: ""            # Broadcast map -> this frame in RTAB-Map's stead.

    # Take the edges of these PoseGraph topics. Needs pose_graph_tools_msgs. Fixed.
    # pose_graph_tools:
    #   topics: [/kimera/pose_graph_incremental]

    limits:                     # What goes beyond is refused and counted. Fixed.
      frames: 5000000
      edges: 20000000
      queue: 2000000            # Edges queued for the solver.
      scan_points: 5000000      # Points in one scan.

"""All that the node does but the messages, with no ROS, no thread and no clock of its own."""

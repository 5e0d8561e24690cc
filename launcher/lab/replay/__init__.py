"""The other end of a live run: PMUs and MQTT meters that play recorded or emulated readings."""

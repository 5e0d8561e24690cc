"""MQTT, for slow meters and breakers. paho-mqtt is imported only once a broker is to be reached."""

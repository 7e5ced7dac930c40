"""Runs Home Assistant with its REST API and MQTT, and nothing else. This needs its own Python.

    python hass_main.py FOLDER HTTP_PORT MQTT_PORT

It writes an access token to FOLDER/token once it is up.
"""

import asyncio
import logging
import sys
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.auth.const import GROUP_ID_ADMIN
from homeassistant.components.network import util as network
from homeassistant.setup import async_setup_component

LOOPBACK = "127.0.0.1"


def keep_to_loopback(event, arguments):
    if event == "socket.bind" and arguments[1] == ("", 0):
        return  # paho does this before it connects
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event in ("socket.bind", "socket.connect", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else LOOPBACK
    else:
        return
    if host not in (LOOPBACK, "::1"):
        print(f"beyond loopback: {event} {host}", file=sys.stderr, flush=True)
        raise PermissionError(host)


async def main(folder, http_port, mqtt_port):
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    config = {"http": {"server_host": [LOOPBACK], "server_port": int(http_port)}}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    assert await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    for integration in ("homeassistant", "http", "api"):
        assert await async_setup_component(hass, integration, config), integration
    await hass.async_start()

    flows = hass.config_entries.flow
    form = await flows.async_init("mqtt", context={"source": "user"})
    plain = {"set_client_cert": False, "set_ca_cert": "off"}
    answers = {"broker": LOOPBACK, "port": int(mqtt_port), "other_settings": plain}
    result = await flows.async_configure(form["flow_id"], answers)
    assert result["result"].state is config_entries.ConfigEntryState.LOADED, result

    user = await hass.auth.async_create_system_user("tests", group_ids=[GROUP_ID_ADMIN])
    token = hass.auth.async_create_access_token(await hass.auth.async_create_refresh_token(user))
    Path(folder, "token.new").write_text(token)
    Path(folder, "token.new").rename(Path(folder, "token"))
    await asyncio.Event().wait()


if __name__ == "__main__":
    # It would look for its own address along the route to a public one.
    network.async_get_source_ip = lambda target: LOOPBACK
    sys.addaudithook(keep_to_loopback)
    logging.basicConfig(level=logging.WARNING)
    asyncio.run(main(*sys.argv[1:]))

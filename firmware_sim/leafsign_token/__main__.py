from leafsign_token.main import main

main(prog_name="leafsign-token")

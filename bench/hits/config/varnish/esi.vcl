vcl 4.1;

backend origin {
	.host = "{{.Origin}}";
}

sub vcl_backend_response {
	if (beresp.http.Surrogate-Control ~ "ESI/1.0") {
		set beresp.do_esi = true;
	}
	# Objects are stored in the coding that the row asks for, so that no hit is recoded.
	set beresp.do_gzip = {{.Gzip}};
}

import java.math.BigInteger;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.KeyPair;
import java.security.KeyPairGenerator;
import java.security.Security;
import java.util.Date;
import org.bouncycastle.asn1.nist.NISTObjectIdentifiers;
import org.bouncycastle.asn1.x500.X500Name;
import org.bouncycastle.asn1.x509.AlgorithmIdentifier;
import org.bouncycastle.asn1.x509.CRLNumber;
import org.bouncycastle.asn1.x509.CRLReason;
import org.bouncycastle.asn1.x509.Extension;
import org.bouncycastle.cert.X509CertificateHolder;
import org.bouncycastle.cert.X509v2CRLBuilder;
import org.bouncycastle.cert.jcajce.JcaX509v3CertificateBuilder;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.JcaSignerInfoGeneratorBuilder;
import org.bouncycastle.cms.jcajce.JcaSimpleSignerInfoVerifierBuilder;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.ContentSigner;
import org.bouncycastle.operator.jcajce.*;
import org.bouncycastle.pkcs.PKCS10CertificationRequest;
import org.bouncycastle.pkcs.jcajce.JcaPKCS10CertificationRequestBuilder;
import org.bouncycastle.pqc.crypto.lms.LMOtsParameters;
import org.bouncycastle.pqc.crypto.lms.LMSigParameters;
import org.bouncycastle.pqc.jcajce.spec.LMSHSSKeyGenParameterSpec;
import org.bouncycastle.pqc.jcajce.spec.LMSKeyGenParameterSpec;

/** Bouncy Castle as the other party. Each argument is one job, such as `cms:SIGNATURE:IMAGE:CERTIFICATE`. */
public class Peer {
    public static void main(String[] jobs) throws Exception {
        Security.addProvider(new BouncyCastleProvider());
        for (String job : jobs) {
            String[] words = job.split(":");
            System.out.println(switch (words[0]) {
                case "certificate" -> certificate(read(words[1]));
                case "request" -> request(read(words[1]));
                case "cms" -> cms(read(words[1]), read(words[2]), read(words[3]));
                case "write" -> write(read(words[1]));
                case "crls" -> crls();
                default -> throw new IllegalArgumentException(job);
            });
        }
    }

    static byte[] read(String name) throws Exception {
        return Files.readAllBytes(Path.of(name));
    }

    static boolean certificate(byte[] der) throws Exception {
        var certificate = new X509CertificateHolder(der);
        var verifier = new JcaContentVerifierProviderBuilder().setProvider("BC").build(certificate);
        return certificate.isValidOn(new Date()) && certificate.isSignatureValid(verifier);
    }

    static boolean request(byte[] der) throws Exception {
        var request = new PKCS10CertificationRequest(der);
        var builder = new JcaContentVerifierProviderBuilder().setProvider("BC");
        return request.isSignatureValid(builder.build(request.getSubjectPublicKeyInfo()));
    }

    static boolean cms(byte[] der, byte[] image, byte[] certificateDer) throws Exception {
        var certificate = new X509CertificateHolder(certificateDer);
        var data = new CMSSignedData(new CMSProcessableByteArray(image), der);
        SignerInformation signer = data.getSignerInfos().iterator().next();
        var verifier = new JcaSimpleSignerInfoVerifierBuilder().setProvider("BC").build(certificate);
        try {
            return signer.getSID().match(certificate) && signer.verify(verifier);
        } catch (CMSSignerDigestMismatchException mismatch) {
            return false;
        }
    }

    static KeyPair newKey() throws Exception {
        var level = new LMSKeyGenParameterSpec(LMSigParameters.lms_sha256_n32_h5, LMOtsParameters.sha256_n32_w4);
        var keys = KeyPairGenerator.getInstance("LMS", "BC");
        keys.initialize(new LMSHSSKeyGenParameterSpec(level, level));
        return keys.generateKeyPair();
    }

    /** Writes a new key, a CRL with only the fields that it must have, and one with all of them. */
    static boolean crls() throws Exception {
        KeyPair pair = newKey();
        var issued = new Date(1_700_000_000_000L);
        var builder = new X509v2CRLBuilder(new X500Name("CN=Peer"), issued);
        Files.write(Path.of("peer.key"), pair.getPublic().getEncoded());
        Files.write(Path.of("bare.crl"), builder.build(signer(pair)).getEncoded());
        builder.setNextUpdate(new Date(2_600_000_000_000L))
            .addExtension(Extension.cRLNumber, false, new CRLNumber(BigInteger.valueOf(42)));
        for (int serial = 0xabc000; serial < 0xabc000 + 300; serial++) {
            builder.addCRLEntry(BigInteger.valueOf(serial), issued, CRLReason.keyCompromise);
        }
        Files.write(Path.of("full.crl"), builder.build(signer(pair)).getEncoded());
        return true;
    }

    /** Writes a new key, its certificate and request, and four kinds of CMS over the image. */
    static boolean write(byte[] image) throws Exception {
        KeyPair pair = newKey();
        var name = new X500Name("CN=Peer");
        var now = new Date();
        var certificate = new JcaX509v3CertificateBuilder(
                name, BigInteger.ONE, new Date(0), new Date(now.getTime() + 3_600_000), name, pair.getPublic())
            .build(signer(pair));
        var request = new JcaPKCS10CertificationRequestBuilder(name, pair.getPublic()).build(signer(pair));
        Files.write(Path.of("peer.key"), pair.getPublic().getEncoded());
        Files.write(Path.of("peer.certificate"), certificate.getEncoded());
        Files.write(Path.of("peer.request"), request.getEncoded());
        var digests = new JcaDigestCalculatorProviderBuilder().setProvider("BC").build();
        for (int kind = 0; kind < 4; kind++) {
            boolean attached = kind % 2 == 1, withoutAttributes = kind >= 2;
            var generator = new CMSSignedDataStreamGenerator();
            generator.addSignerInfoGenerator(new JcaSignerInfoGeneratorBuilder(digests)
                .setContentDigest(new AlgorithmIdentifier(NISTObjectIdentifiers.id_sha256))
                .setDirectSignature(withoutAttributes).build(signer(pair), certificate));
            generator.addCertificate(certificate);
            try (var file = Files.newOutputStream(Path.of("peer" + kind + ".cms"));
                 var content = generator.open(file, attached)) {
                content.write(image);
            }
        }
        return true;
    }

    static ContentSigner signer(KeyPair pair) throws Exception {
        return new JcaContentSignerBuilder("LMS").setProvider("BC").build(pair.getPrivate());
    }
}
